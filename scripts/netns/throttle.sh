# shellcheck shell=bash
# The throttle scenario: one member of four is on a slow link, which must not be taken
# for a dead one, nor be wasted.

rate=256  # kbit/s
queue=500 # how many ms of packets its router holds

# The cases wait for their links and not for the processor, so they run side by side.
scenario_throttle() {
	local i name failed=0 pids=() cases=({tcp,quic}-{up,down})
	for i in "${!cases[@]}"; do
		name=${cases[i]}
		mkdir "$name"
		(cd "$name" && throttled "${name%-*}" "${name#*-}" $((i + 1))) >"$name.out" 2>&1 &
		pids+=($!)
	done
	for i in "${!cases[@]}"; do
		wait "${pids[i]}" || failed=1
		sed "s/^  /  ${cases[i]}: /" "${cases[i]}.out"
	done
	return "$failed"
}

# throttle HOST DEVICE limits what leaves by a device, and drops what its queue cannot hold.
throttle() {
	on "$1" tc qdisc add dev "$2" root tbf rate "${rate}kbit" burst $((1600 + rate / 2)) latency "${queue}ms"
}

# throttled TRANSPORT DIRECTION N runs one case, on addresses that N keeps apart from
# the other cases'. The queue is in a router, as a sender can see into one of its own.
throttled() {
	local port=tcp/4001 router=$(($3 * 10)) i m
	[[ $1 == tcp ]] || port=udp/4001/quic-v1
	routed_host "slow$3" "$router"
	member slow "slow$3" "/ip4/10.0.$router.2/$port"
	for i in 1 2 3; do
		lan_host "fast$3-$i" "192.0.2.$((router + i))/24"
		ip -n "fast$3-$i" route add "10.0.$router.0/24" via "192.0.2.$router"
		member "fast$i" "fast$3-$i" "/ip4/192.0.2.$((router + i))/$port"
	done
	local everyone=(slow fast{1..3}) sender=slow copies=3
	if [[ $2 == up ]]; then
		throttle "router-slow$3" eth0
	else
		throttle "router-slow$3" inside
		sender=fast1 copies=1
	fi
	group "${everyone[@]}"
	for m in "${everyone[@]}"; do GOLOG_LOG_LEVEL=${GOLOG_LOG_LEVEL:-error},bcrb/streams=info run "$m"; done
	await_mesh "${everyone[@]}"
	COUNT=1 exchange "${everyone[@]}"
	local changes_before
	changes_before=$(link_changes)
	((changes_before > 0)) || fail "the logs no longer say when a link comes up"

	# The message crosses the slow link that many times, which takes 40 s at the least.
	local wire_ms=40000
	COUNT=1 PAD=$((wire_ms * rate / 8 / copies / 4 * 4)) send "$sender"
	start_clock
	settle "${everyone[@]}"
	local took=$(($(now) - started))
	echo "  one message at $rate kbit/s took $took ms, $((100 * took / wire_ms))% of the wire time"
	# Copies that nobody needed any longer would still be in the way of this round.
	COUNT=1 exchange "${everyone[@]}"
	(($(link_changes) == changes_before)) || fail "a healthy link dropped"
	((10 * took <= 13 * wire_ms)) || fail "the limit is 130%"
	verify "${everyone[@]}"
}

link_changes() { cat ./*.log | grep -cE 'link is (up|down)' || true; }
