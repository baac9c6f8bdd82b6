#!/usr/bin/env bash
# Measures bcrb beside other systems. --help lists the tables, cases and flags, and
# docs/performance.md gives the method.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
if [[ $(uname) != Linux ]]; then
	echo "bench.sh: the harness reads its figures from the Linux kernel; run it there" >&2
	exit 1
fi

# The programs stay, so that a second run need not link them again.
bin=$root/.tools/bench
go -C "$root" build -buildvcs=false -o "$bin/bcrb-node" ./cmd/bcrb-node
go -C "$root/bench" build -buildvcs=false -o "$bin/bench" .
exec "$bin/bench" --command "$bin/bcrb-node" --root "$root" "$@"
