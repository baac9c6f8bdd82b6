#!/usr/bin/env bash
# Measures three correct "run" processes under load while the fourth member floods
# them or withholds from one, against the same group with an honest fourth. Prints
# a table, with a row for each. Fails if a member reaches 256 MiB, if throughput
# falls below a third, or if one member falls behind the others. Linux only.
#
# Usage: scripts/flood.sh [--duration 8s] [--only NAME,...]
set -euo pipefail

cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

go build -o "$work/" ./cmd/bcrb-node ./internal/lab/flood
"$work/flood" --node "$work/bcrb-node" "$@"
