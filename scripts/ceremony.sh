#!/usr/bin/env bash
# Times N processes on loopback (default 31) from "run --join" until all have
# held the key ceremony and delivered one message. Only the first member has an
# address in the group file. Fails after two minutes.
#
# Usage: scripts/ceremony.sh [N [PORT]]
set -euo pipefail

members=${1:-31} port=${2:-4701} limit=120
cd "$(dirname "$0")/.."
work=$(mktemp -d)
bcrb=$work/bcrb-node
pids=()

cleanup() {
	if ((${#pids[@]})); then
		kill "${pids[@]}" 2>/dev/null || true
		wait
	fi
	rm -rf "$work"
}
trap cleanup EXIT

fail() {
	echo "ceremony: m$1 $2; its last words:" >&2
	tail -n 20 "$work/m$1.log" >&2
	exit 1
}

# left prints the seconds that remain.
left() { echo $((SECONDS < limit ? limit - SECONDS : 1)); }

go build -o "$bcrb" ./cmd/bcrb-node
{
	"$bcrb" init --home "$work/m1" --name m1 --addr "/ip4/127.0.0.1/tcp/$port" 2>"$work/m1.log"
	for ((i = 2; i <= members; i++)); do
		"$bcrb" init --home "$work/m$i" --name "m$i" 2>"$work/m$i.log"
	done
} | "$bcrb" group --name ceremony --out "$work/group.toml"

SECONDS=0
for ((i = 1; i <= members; i++)); do
	"$bcrb" run --home "$work/m$i" --join "$work/group.toml" >"$work/m$i.log" 2>&1 &
	pids+=($!)
done
for ((i = 1; i <= members; i++)); do
	"$bcrb" status --home "$work/m$i" --wait "$(left)s" >/dev/null || fail "$i" "is not ready"
done
ready=$SECONDS

"$bcrb" publish --home "$work/m$members" --timeout "$(left)s" hello >/dev/null || fail "$members" "cannot publish"
for ((i = 1; i <= members; i++)); do
	until [ "$("$bcrb" tail --home "$work/m$i" --raw --no-follow)" = hello ]; do
		((SECONDS < limit)) || fail "$i" "has not delivered"
		sleep 0.1
	done
done

echo "$members processes: all ready after $ready s, all delivered after $SECONDS s; load average$(uptime | sed 's/.*load average//')"
((SECONDS <= limit))
