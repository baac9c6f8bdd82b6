#!/usr/bin/env bash
# Kills, freezes and disconnects real nodes under load, then audits what they
# delivered. With -changes it kills them while the members change. It takes about
# a minute by default; see --help and docs/testing.md.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/rig.sh
source scripts/rig.sh

run_on_rig soak "$@"
