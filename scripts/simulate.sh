#!/usr/bin/env bash
# Runs the simulator: see --help, and docs/testing.md.
set -euo pipefail
cd "$(dirname "$0")/.."

# `go run` would turn every exit status into 1.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work/simulate" ./internal/lab/sim/simulate
"$work/simulate" "$@"
