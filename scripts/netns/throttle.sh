# shellcheck shell=bash
# The throttle scenario: one member of four is on a slow link, which must not be taken
# for a dead one, nor be wasted.

rate=${RATE:-256}   # kbit/s
queue=${QUEUE:-500} # ms

# The cases wait for their links and not for the processor, so they run side by side.
scenario_throttle() {
	local name number=0 failed=0
	local -A pid_of_case
	local cases=${CASES:-tcp-up tcp-down quic-up quic-down}
	[[ "$rate $queue ${SIZE:-1} ${COUNT:-1}" =~ ^([1-9][0-9]*( |$)){4}$ ]] ||
		fail "RATE, QUEUE, SIZE and COUNT must be whole numbers above 0"
	for name in $cases; do
		[[ $name =~ ^(tcp|quic)-(up|down)$ ]] || fail "no case \"$name\"; choose from: tcp-up tcp-down quic-up quic-down"
	done
	for name in $cases; do
		mkdir "$name"
		number=$((number + 1))
		(cd "$name" && throttled "${name%-*}" "${name#*-}" "$number") >"$name.out" 2>&1 &
		pid_of_case[$name]=$!
	done
	for name in $cases; do
		wait "${pid_of_case[$name]}" || failed=1
		sed "s/^  /  $name: /" "$name.out"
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

	time_on_the_wire "$sender" "$copies" "${everyone[@]}"
	local took=$(($(now) - started))
	printf '  %d x %d KiB at %d kbit/s took %d ms, %d%% of the wire time\n' \
		"${COUNT:-1}" "$size" "$rate" "$took" $((100 * took / wire_ms))
	# Copies that nobody needed any longer would still be in the way of this round.
	COUNT=1 exchange "${everyone[@]}"
	(($(link_changes) == changes_before)) || fail "a healthy link dropped"
	((10 * took <= 13 * wire_ms)) || fail "the limit is 130%"
	verify "${everyone[@]}"
}

link_changes() { cat ./*.log | grep -cE 'link is (up|down)' || true; }

# time_on_the_wire SENDER COPIES MEMBER... sends what crosses the slow link COPIES times,
# waits until all have it, and sets size, in KiB, and wire_ms, the least it could take.
time_on_the_wire() {
	local count=${COUNT:-1} largest=4095
	size=$((40 * rate * 1000 / 8 / 1024 / $2 / count)) # 40 s
	size=${SIZE:-$((size < 1 ? 1 : size))}
	size=$((size < largest ? size : largest))
	wire_ms=$((count * size * 1024 * 8 * $2 / rate))
	local patience=$((2 * wire_ms / 1000 + 10)) long_outage=0
	COUNT=$count PAD=$((size << 10)) send "$1"
	start_clock
	settle "${@:3}"
}
