#!/usr/bin/env bash
# Fills a real disk under one member of a group of four, and checks that the node
# stops with one line, loses nothing and resumes. The disk is a tmpfs in a mount
# namespace of its own, so this needs Linux with user namespaces, or root.
#
# Usage: scripts/full-disk.sh [PORT]
set -euo pipefail
cd "$(dirname "$0")/.."

if [ -z "${BCRB_FULL_DISK:-}" ]; then
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	go build -o "$work" ./cmd/bcrb-node
	BCRB_FULL_DISK=$work unshare --map-root-user --mount scripts/full-disk.sh "$@"
	exit
fi

cd "$BCRB_FULL_DISK"
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
fail() {
	echo "full-disk: $1" >&2
	tail -n 5 node1.log >&2
	exit 1
}
run() { timeout 5m ./bcrb-node run --home "$1" >/dev/null 2>"${1##*/}.log" & }

# expect_full waits for the node that was started last.
expect_full() {
	local status=0
	wait $! || status=$?
	if ((status != 1)) || ! tail -n 1 node1.log | grep 'the disk is full'; then
		fail "the node exited with $status"
	fi
}

./bcrb-node testnet --dir net --base-port "${1:-4751}" >/dev/null 2>&1
mkdir disk
mount -t tmpfs -o size=48m tmpfs disk
mv net/node1 disk/
for home in net/node2 net/node3 net/node4; do run $home; done

sent=0
for size in 2000 100000; do # in Pebble, and in segment files
	run disk/node1
	./bcrb-node status --home disk/node1 --wait 2m >/dev/null
	head -c $(($(df --output=avail -B1 disk | tail -n 1) - 200000)) /dev/zero >disk/ballast
	while seq=$(printf '%*d' $size $((sent + 1)) | ./bcrb-node publish --home disk/node1 2>/dev/null); do
		sent=$seq
	done
	expect_full
	cat /dev/zero >>disk/ballast 2>/dev/null || true
	run disk/node1
	expect_full
	./bcrb-node export --home disk/node1 >/dev/null || fail "export needs room"

	rm disk/ballast
	run disk/node1
	./bcrb-node status --home disk/node1 --wait 2m >/dev/null || fail "it did not resume"
	published=$(./bcrb-node status --home disk/node1 --json | sed -n 's/.*"published": *\([0-9]*\).*/\1/p')
	((published == sent || published == sent + 1)) || fail "$sent were accepted, but it has $published"
	sent=$(./bcrb-node publish --home disk/node1 --wait --timeout 2m $((published + 1)))
	for home in disk/node1 net/node2; do
		timeout 2m ./bcrb-node tail --home $home --raw --count "$sent" | tr -d ' ' | cmp - <(seq "$sent") || fail "$home differs"
	done
	kill $!
	wait $!
done

mount -o remount,ro disk
(($(./bcrb-node export --home disk/node1 | wc -l) == sent)) || fail "export fails on a read-only disk"
echo "stopped on a full disk, resumed, and delivered all $sent messages"
