#!/usr/bin/env bash
# Measures catching up, restarting, pruning and reconnecting on real processes, on
# Linux. The history part needs 11 GB in $TMPDIR. See --help and docs/testing.md.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work" ./cmd/bcrb-node ./internal/lab/recovery
"$work/recovery" -binary "$work/bcrb-node" "$@"
