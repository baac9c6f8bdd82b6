#!/usr/bin/env bash
# Tests examples/python, and examples/web in headless Chromium, against real nodes.
#
# Usage: scripts/examples-test.sh [test_python | test_web][.CLASS.TEST]...
#
# With SCREENSHOTS=DIR it saves pictures of the page there.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/debian.sh
source scripts/debian.sh

need_packages python3 chromium chromium-driver fonts-dejavu-core
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work" ./cmd/bcrb-node

(($#)) || set -- test_python test_web
BCRB_NODE=$work/bcrb-node TMPDIR=$work PYTHONPATH=scripts/examples no_proxy='*' python3 -B -m unittest -v "$@"
