#!/usr/bin/env bash
# Tries the promises of idempotency keys and cursors on real processes: "retry" kills a
# publisher with its node, "move" moves a consumer among members, and "seek" times
# tail --after in a long history, for which it needs 11 GB in $TMPDIR.
# See --help and docs/testing.md.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/rig.sh
source scripts/rig.sh

run_on_rig drill "$@"
