#!/usr/bin/env bash
# Stalls as many followers as a node allows, and checks its peak memory and that one more
# follower still gets every message. It prints the figures. Linux only.
#
# Usage: scripts/readers-test.sh [test_readers.Stalled.TEST]...
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/debian.sh
source scripts/debian.sh

need_packages python3 openssl
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work" ./cmd/bcrb-node

ulimit -n 8192 # from which the node allows its most connections
(($#)) || set -- test_readers
BCRB_NODE=$work/bcrb-node TMPDIR=$work PYTHONPATH=scripts/examples python3 -B -m unittest -v "$@"
