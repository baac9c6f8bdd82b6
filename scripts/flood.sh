#!/usr/bin/env bash
# Measures three correct "run" processes under load while the fourth member floods
# them or withholds from one, against the same group with an honest fourth. Prints
# a table, with a row for each. Fails if a member reaches 256 MiB, if throughput
# falls below a third, or if one member falls behind the others. Linux only.
#
# Usage: scripts/flood.sh [--duration 8s] [--only NAME,...]
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/rig.sh
source scripts/rig.sh

run_on_rig flood "$@"
