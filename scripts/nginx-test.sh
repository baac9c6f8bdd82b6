#!/usr/bin/env bash
# Tests a real node behind Debian's nginx, with contrib/nginx.conf and with nginx's defaults.
#
# Usage: scripts/nginx-test.sh [test_nginx.CLASS[.TEST]]...
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/debian.sh
source scripts/debian.sh

need_packages python3 nginx-light curl openssl
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
go build -o "$work" ./cmd/bcrb-node

(($#)) || set -- test_nginx
PATH=$PATH:/usr/sbin BCRB_NODE=$work/bcrb-node TMPDIR=$work PYTHONPATH=scripts/examples no_proxy='*' python3 -B -m unittest -v "$@"
