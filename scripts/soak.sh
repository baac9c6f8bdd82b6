#!/usr/bin/env bash
# Kills, freezes and disconnects real nodes under load, then audits what they
# delivered. It takes about a minute by default; see --help and docs/testing.md.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work" ./cmd/bcrb-node ./internal/lab/soak
"$work/soak" -binary "$work/bcrb-node" "$@"
