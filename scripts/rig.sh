#!/usr/bin/env bash
# Runs scenarios on groups of real processes, on Linux: kills, upgrades and measurements.
# --help lists them, and docs/testing.md says what they show.
#
# Usage: scripts/rig.sh [FLAG]... SCENARIO...
set -euo pipefail
cd "$(dirname "$0")/.."

# Each run has its own copies, so a build elsewhere never swaps a member's binary.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work" ./cmd/bcrb-node ./internal/lab/rig/scenarios
command=("$work/scenarios" -binary "$work/bcrb-node")

if [[ " $* " == *" upgrade "* ]]; then
	# shellcheck source=scripts/releases.sh
	source scripts/releases.sh
	command+=(-releases "$(release_binaries "$work")")
fi
cd "$work" # so that no binary can depend on the checkout's files
"${command[@]}" "$@"
