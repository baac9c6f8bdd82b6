#!/usr/bin/env bash
# Measures catching up, restarting, pruning, reconnecting and changing members on real
# processes, on Linux. The history part needs 11 GB in $TMPDIR, and newcomer 30 GB.
# See --help and docs/testing.md.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/rig.sh
source scripts/rig.sh

run_on_rig recovery "$@"
