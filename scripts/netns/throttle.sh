# shellcheck shell=bash
# The throttle scenario puts one member of four on a slow link. The members must not take that link for a dead
# one, and must not waste its capacity.

rate=256  # kbit/s
queue=500 # how many ms of packets its router holds

# The cases spend their time waiting for their links and not for the processor, so they run in parallel.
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

# throttled TRANSPORT DIRECTION N runs one case. N gives it addresses that no other case uses. The slow queue
# is in a router, because a sender's kernel would notice a queue on its own host and adapt to it.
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

	# Size the message so that its copies need wire_ms on the slow link.
	local wire_ms=40000
	COUNT=1 PAD=$((wire_ms * rate / 8 / copies / 4 * 4)) send "$sender"
	start_clock
	settle "${everyone[@]}"
	local took=$(($(now) - started))
	echo "  one message at $rate kbit/s took $took ms, $((100 * took / wire_ms))% of the wire time"
	# If the slow link were still carrying needless copies, they would delay this round.
	COUNT=1 exchange "${everyone[@]}"
	(($(link_changes) == changes_before)) || fail "a healthy link dropped"
	((10 * took <= 13 * wire_ms)) || fail "the limit is 130%"
	verify "${everyone[@]}"
}

link_changes() { cat ./*.log | grep -cE 'link is (up|down)' || true; }
