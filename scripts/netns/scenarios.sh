# shellcheck shell=bash
# Runs one scenario of netns-test.sh, which lists them and sets up their isolation.
set -euo pipefail
export LC_ALL=C
# shellcheck source=scripts/netns/lib.sh
source "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/netns/throttle.sh
source "$(dirname "$0")/throttle.sh"

# A group on TCP and another on QUIC run side by side on four hosts.
scenario_partition() {
	local i m g outage before timer everyone=({tcp,quic}{1..4})
	for i in 1 2 3 4; do
		lan_host "h$i" "192.0.2.$i/24"
		member "tcp$i" "h$i" "/ip4/192.0.2.$i/tcp/4001"
		member "quic$i" "h$i" "/ip4/192.0.2.$i/udp/4001/quic-v1"
	done
	group tcp{1..4}
	group quic{1..4}
	for m in "${everyone[@]}"; do run "$m"; done
	await_mesh "${everyone[@]}"
	exchange "${everyone[@]}"

	start_clock
	sever 192.0.2.1 192.0.2.2
	for g in tcp quic; do
		await sees "${g}1" "${g}2" '.online | not'
		await sees "${g}2" "${g}1" '.online | not'
	done
	report "one dead link was noticed at both ends" 10
	exchange "${everyone[@]}"
	mend

	for outage in 4 8 "$long_outage"; do
		await_mesh "${everyone[@]}"
		before=$(sent_by_group_of tcp1 | wc -l)
		sever 192.0.2.1,192.0.2.2 192.0.2.3,192.0.2.4
		sleep "$outage" &
		timer=$!
		send "${everyone[@]}"
		expect "${everyone[@]}"
		sleep $((outage - 3))
		for m in tcp1 quic4; do
			shows "$m" ".delivered == $before" || fail "$m delivered without a quorum"
		done
		wait "$timer"
		start_clock
		mend
		settle
		report "all had delivered everything after an outage of $outage s" 5
	done
	verify "${everyone[@]}"
}

scenario_move() {
	local i
	for i in 1 2 3 4; do
		lan_host "h$i" "192.0.2.$i/24"
		member "m$i" "h$i" "/ip4/192.0.2.$i/tcp/4001"
	done
	group m{1..4}
	for i in 1 2 3 4; do run "m$i"; done
	await_mesh m{1..4}
	exchange m{1..4}

	# m2 and m3 refuse connections from m4's new address. So they must learn that address from m1, and dial
	# it.
	for i in 2 3; do drop "h$i" 'ip saddr 192.0.2.44 tcp dport 4001'; done
	ip -n h4 address del 192.0.2.4/24 dev eth0
	ip -n h4 address add 192.0.2.44/24 dev eth0
	start_clock
	send m{1..4}
	for i in 1 2 3; do await sees "m$i" m4 '.online and (.addr | contains("192.0.2.44/"))'; done
	settle m{1..4}
	report "found at the new address and caught up"
	verify m{1..4}
}

# behind_nats TRANSPORT [FLAG] makes a group of a public hub, and a and b behind a NAT each.
behind_nats() {
	lan_host public 192.0.2.1/24
	nat_host ha 2 "${2:-}"
	nat_host hb 3 "${2:-}"
	member hub public "/ip4/192.0.2.1/$1"
	member a ha
	member b hb
	group hub a b
	start_clock
}

run_with_relay() {
	run hub --relay
	await shows hub true
	run a
	run b
	await_mesh hub a b
}

relayed='.online and (.addr | contains("p2p-circuit"))'
direct='.online and (.addr | contains("p2p-circuit") | not)'

scenario_relay() {
	behind_nats tcp/4001 fully-random
	run_with_relay
	report "ceremony held through the relay"
	start_clock
	COUNT=100 PAD=$((512 << 10)) send a b
	settle hub a b
	report "100 MiB exchanged"
	await sees a b "$relayed"
	await sees b a "$relayed"

	stop hub
	run hub --relay
	start_clock
	await_mesh hub a b
	exchange hub a b
	report "delivering again after the relay's restart"
	verify hub a b
}

scenario_punch-tcp() {
	behind_nats tcp/4001 "to :20000-29999"
	# Refuse a's first dial, as if the relay had started just after it. a's next dial must still come from the
	# port that a will use for hole punching.
	refuse_once public 192.0.2.2
	run_with_relay
	leave_relay "ceremony held and relay left"
}

# A failed hole punch leaves holes in both NATs. The first packet of the next attempt passes through them, and
# reaches a member that has not dialled yet.
scenario_punch-again() {
	behind_nats tcp/4001 "to :20000-29999"
	sever 192.0.2.2 192.0.2.3
	GOLOG_LOG_LEVEL=${GOLOG_LOG_LEVEL:-error},bcrb/bootstrap=debug run_with_relay
	await grep -q 'all retries for hole punch' a.log b.log
	mend
	start_clock
	leave_relay "relay left after failed punches"
}

scenario_punch-quic() {
	behind_nats udp/4001/quic-v1
	run_with_relay
	leave_relay "ceremony held and relay left"
}

# leave_relay WHAT waits, with messages under way, until a and b have a direct link.
leave_relay() {
	send hub a b
	await sees a b "$direct"
	await sees b a "$direct"
	report "$1"
	settle hub a b
	exchange hub a b
	verify hub a b
}

scenario_forward() {
	behind_nats tcp/4001 fully-random
	forward_port ha 2 4001
	run hub
	run a --announce /ip4/192.0.2.2/tcp/4001
	run b
	await_mesh hub a b
	report "ceremony held with no relay"
	exchange hub a b
	verify hub a b
}

scenario_crowd() {
	local m
	lan_host apart 192.0.2.1/24
	lan_host shared 192.0.2.2/24
	member hub apart /ip4/192.0.2.1/tcp/4001
	for m in m{1..12}; do member "$m" shared; done
	group hub m{1..12}
	start_clock
	for m in hub m{1..12}; do run "$m"; done
	await_mesh hub m{1..12}
	report "ceremony held and all connected"
	shows hub '[.members[] | .addr // "" | select(contains("/192.0.2.2/"))] | length == 12' ||
		fail "the members do not share one address"
	exchange hub m{1..12}
	verify hub m{1..12}
}

# meet_by_mdns has one member on each of two hosts, and tells neither where the other is.
meet_by_mdns() {
	local i
	for i in 1 2; do member "m$i" "h$i"; done
	group m1 m2
	start_clock
	for i in 1 2; do run "m$i" --mdns; done
	await_mesh m1 m2
	report "found each other and held the ceremony"
	exchange m1 m2
}

scenario_mdns() {
	local i
	for i in 1 2; do lan_host "h$i" "192.0.2.$i/24"; done
	meet_by_mdns

	# When all addresses change at once, no saved address helps, and only mDNS can find the peer.
	for i in 1 2; do
		ip -n "h$i" address flush dev eth0
		ip -n "h$i" address add "198.51.100.$i/24" dev eth0
	done
	start_clock
	exchange m1 m2
	report "delivering again after every address changed"
	verify m1 m2
}

scenario_mdns-ipv4() {
	local i
	for i in 1 2; do
		lan_host "h$i" "192.0.2.$i/24"
		ip -n "h$i" link set eth0 mtu 1200 # too small for IPv6, so the kernel turns IPv6 off on the device
	done
	meet_by_mdns
	for i in 1 2; do stop "m$i"; done
}

scenario_mdns-ipv6() {
	local i
	for i in 1 2; do
		lan_host "h$i" "2001:db8::$i/64"
		on "h$i" sh -c 'echo 0 >/proc/sys/net/ipv4/igmp_max_memberships'
	done
	meet_by_mdns
	for i in 1 2; do stop "m$i"; done
}

scenario_mdns-none() {
	local i
	for i in 1 2; do
		lan_host "h$i" "192.0.2.$i/24"
		ip -n "h$i" link set eth0 multicast off
	done
	member m1 h1 /ip4/192.0.2.1/tcp/4001
	member m2 h2
	group m1 m2
	for i in 1 2; do GOLOG_LOG_LEVEL=warn run "m$i" --mdns; done
	await_mesh m1 m2
	await grep -q 'mDNS is not running' m1.log
	exchange m1 m2
	verify m1 m2
	for i in 1 2; do stop "m$i"; done
}

# In each pair, one side refuses incoming connections. That side must therefore find the other by mDNS.
scenario_mdns-release() {
	local release finder n=0
	for release in ${BCRB_RELEASES//:/ }; do
		for finder in old new; do
			n=$((n + 1))
			lan_host "old$n" "192.0.2.$((2 * n))/24"
			lan_host "new$n" "192.0.2.$((2 * n + 1))/24"
			drop "$finder$n" 'tcp flags == syn'
			BCRB_NODE=$release member "old$n" "old$n"
			member "new$n" "new$n"
			BCRB_NODE=$release group "old$n" "new$n"
			start_clock
			BCRB_NODE=$release run "old$n" --mdns --listen /ip4/0.0.0.0/tcp/4001
			run "new$n" --mdns --listen /ip4/0.0.0.0/tcp/4001
			await_mesh "old$n" "new$n"
			report "the $finder node found the other, and they held the ceremony"
			exchange "old$n" "new$n"
			verify "old$n" "new$n"
		done
	done
}

scenario_ipv6() {
	local i
	for i in 1 2 3 4; do lan_host "h$i" "2001:db8::$i/64"; done
	echo "2001:db8::3 three.test" >hosts
	mount --bind hosts /etc/hosts
	member m1 h1 /ip6/2001:db8::1/tcp/4001
	member m2 h2 /ip6/2001:db8::2/udp/4001/quic-v1
	member m3 h3 /dns6/three.test/tcp/4001
	member m4 h4
	group m{1..4}
	run m3
	run m4
	start_clock
	# Until the others run, m4 has only a name to go by.
	await grep -q '2 of 4 deals' m4.log
	run m1
	run m2
	await_mesh m{1..4}
	report "ceremony held and all connected"
	exchange m{1..4}
	verify m{1..4}
}

make_lan
"scenario_$1"
