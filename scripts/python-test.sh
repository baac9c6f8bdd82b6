#!/usr/bin/env bash
# Runs the tests in scripts/examples against real nodes.
#
# Usage: scripts/python-test.sh MODULE[.CLASS[.TEST]]...
#
#   test_python   examples/python
#   test_web      examples/web in headless Chromium; SCREENSHOTS=DIR saves pictures of the page
#   test_web_proof  examples/web/proof.js in headless Chromium, on the vectors of package proof
#   test_nginx    a node behind Debian's nginx, with contrib/nginx.conf and with nginx's defaults
#   test_readers  as many stalled followers as a node allows: its peak memory, which is printed,
#                 and that one more follower still gets every message; Linux only
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/debian.sh
source scripts/debian.sh

: "${1:?name the tests to run; the top of this script lists them}"
need_packages python3 openssl
[[ $* != *test_web* ]] || need_packages chromium chromium-driver fonts-dejavu-core
[[ $* != *test_nginx* ]] || need_packages nginx-light curl
[[ $* != *test_readers* ]] || ulimit -n 8192 # with this limit, the node allows its maximum of connections
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work" ./cmd/bcrb-node

PATH=$PATH:/usr/sbin BCRB_NODE=$work/bcrb-node TMPDIR=$work PYTHONPATH=scripts/examples no_proxy='*' python3 -B -m unittest -v "$@"
