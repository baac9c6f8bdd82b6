#!/usr/bin/env bash
# Runs real groups on separate hosts, breaks the network between them, and checks
# that every member delivers every message, in order. The hosts are Linux network
# namespaces with no link to any other network. Needs root.
#
# Usage: scripts/netns-test.sh [SCENARIO]...
#
#   partition   a link that silently drops everything is noticed within 10 s, and a
#               2|2 split heals within 5 s, after short and long outages
#   move        a member changes its IP address
#   relay       two members behind strict NATs exchange 100 MiB through a third
#   punch-tcp   two members behind ordinary NATs leave the relay
#   punch-again the same after the first punches have failed
#   punch-quic  the same over QUIC
#   forward     a member behind a NAT announces a forwarded port
#   crowd       12 members share one address
#   mdns        members without addresses find each other on a LAN
#   mdns-ipv4, mdns-ipv6   the same with only one version of IP, and then they stop
#   mdns-none              without multicast, they still meet by address, and stop
#   mdns-release           members on each release and on this build find each other
#   ipv6        a group on IPv6 alone, by address and by name
#   throttle    a slow link never drops, and a message takes at most 1.3 times its
#               wire time
#
# Settings, in the environment:
#
#   BCRB_NODE   a binary to test in place of a fresh build
#   LOGS        a folder in which to keep the members' logs
set -euo pipefail

all=(partition move relay punch-{tcp,again,quic} forward crowd mdns mdns-{ipv4,ipv6,none,release} ipv6 throttle)
root=$(cd "$(dirname "$0")/.." && pwd)

die() {
	echo "netns-test: $1" >&2
	exit "${2:-1}"
}

keep_logs() {
	mkdir -p "$1"
	(cd "$work/run" && find . -maxdepth 2 -name '*.log' | tar -c -T -) | tar -x -C "$1"
}

(($#)) || set -- "${all[@]}"
for scenario; do
	[[ " ${all[*]} " == *" $scenario "* ]] || die "no scenario \"$scenario\"; choose from: ${all[*]}" 2
done
[[ $(uname) == Linux && $EUID == 0 ]] || die "run this as root on Linux"
# shellcheck source=scripts/debian.sh
source "$root/scripts/debian.sh"
need_packages iproute2 nftables jq util-linux

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
if [[ -z ${BCRB_NODE:-} ]]; then
	BCRB_NODE=$work/bcrb-node
	go -C "$root" build -o "$BCRB_NODE" ./cmd/bcrb-node
fi
BCRB_NODE=$(realpath "$BCRB_NODE")
[[ -x $BCRB_NODE ]] || die "$BCRB_NODE is not a program" 2
export BCRB_NODE

if [[ " $* " == *" mdns-release "* ]]; then
	# shellcheck source=scripts/releases.sh
	BCRB_RELEASES=$(cd "$root" && source scripts/releases.sh && release_binaries "$work")
	export BCRB_RELEASES
fi

failed=0
for scenario; do
	echo "$scenario"
	mkdir -p "$work/run"
	# Each scenario has its own network, mounts and process table. So its host names cannot clash with others,
	# and however it ends, the kernel removes all that it made.
	(cd "$work/run" && exec unshare --net --mount --pid --fork --kill-child --mount-proc \
		bash "$root/scripts/netns/scenarios.sh" "$scenario") || failed=$((failed + 1))
	[[ -z ${LOGS:-} ]] || keep_logs "$LOGS/$scenario"
	rm -rf "$work/run"
done
echo "took $SECONDS s on $(nproc) cores, load average $(cut -d' ' -f1 /proc/loadavg)"
echo "netns: $(($# - failed)) passed, $failed failed"
((failed == 0))
