#!/usr/bin/env bash
# Measures bcrb beside its first release, GossipSub and CometBFT. --help lists the
# cases and flags, and docs/performance.md gives the method.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
if [[ $(uname) != Linux ]]; then
	echo "bench.sh: the harness reads its figures from the Linux kernel; run it there" >&2
	exit 1
fi

# The programs stay, so that a second run need not link them again.
bin=$root/.tools/bench

# build_release compiles today's harness against the release's library and go.mod.
build_release() {
	local tree=$bin/$1
	if [[ ! -d $tree ]]; then
		rm -rf "$tree.part"
		mkdir -p "$tree.part"
		git -C "$root" archive "$1" | tar -x -C "$tree.part"
		mv "$tree.part" "$tree"
	fi
	# lend copies files to where the harness imports them from.
	lend() {
		rm -f "$tree/$1"/*.go
		mkdir -p "$tree/$1"
		cp "${@:2}" "$tree/$1"
	}
	lend bench "$root"/bench/*.go
	lend internal/base/task "$root"/internal/base/task/*.go
	lend internal/lab/delay "$root"/internal/lab/delay/*.go
	lend internal/lab/rig "$root"/internal/lab/rig/proc_linux.go
	lend internal/lab/adversary "$tree"/internal/adversary/*.go "$root"/internal/lab/adversary/bully.go
	lend internal/format/wire "$tree"/internal/wire/*.go
	go -C "$tree/bench" build -buildvcs=false -tags release -o "$bin/release" .
}

go -C "$root" build -o "$bin/bcrb-node" ./cmd/bcrb-node
go -C "$root/bench" build -o "$bin/bench" .
flags=(--command "$bin/bcrb-node" --docs "$root/docs")

release=$(grep -m1 '^[0-9a-f]' "$root/scripts/releases.txt")
if [[ -d $bin/$release ]] || git -C "$root" cat-file -e "$release^{commit}" 2>/dev/null; then
	build_release "$release"
	flags+=(--release "$bin/release")
else
	echo "bench.sh: this clone lacks commit ${release:0:7}, so the release's cases are left out; git fetch --unshallow gets it" >&2
fi
exec "$bin/bench" "${flags[@]}" "$@"
