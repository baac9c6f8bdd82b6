# shellcheck shell=bash
# Helpers for scenarios.sh: hosts, members and checks. Each member has a home, a log and a file of the lines
# that it sent. All are in the working directory, and are named after the member.

wait_limit=60 # seconds to wait for anything that has no deadline of its own
declare -A host_of pid_of
declare -A awaited # by process ID, the message to fail with if a background command fails
long_outage=60
round=0

fail() {
	echo "  FAILED: $*"
	local m
	for m in "${!host_of[@]}"; do
		tail -n 6 "$m.log" 2>/dev/null | sed "s/^/    $m: /"
	done | sort -s -k1,1
	exit 1
}

# Time

now() { echo $((${EPOCHREALTIME/[.,]/} / 1000)); }
start_clock() { started=$(now); }

# report WHAT [LIMIT] prints the time since start_clock, and fails beyond LIMIT seconds.
report() {
	local ms=$(($(now) - started))
	printf '  %s: %d.%d s\n' "$1" $((ms / 1000)) $((ms % 1000 / 100))
	[[ -z ${2:-} ]] || ((ms <= $2 * 1000)) || fail "the limit is $2 s"
}

# await COMMAND... repeats the command until it succeeds.
await() {
	local deadline=$((SECONDS + wait_limit))
	until "$@"; do
		((SECONDS < deadline)) || fail "waited $wait_limit s for: $*"
		sleep 0.1
	done
}

# Hosts

# make_lan makes the bridge that joins the hosts. It first checks that this network namespace is isolated.
make_lan() {
	[[ $$ == 1 && -z $(ip -o address show up) ]] || fail "run scripts/netns-test.sh, which isolates this script"
	mount -t tmpfs none /run
	ip link add lan up type bridge mcast_snooping 0
}

on() { ip netns exec "$@"; }

new_host() {
	ip netns add "$1"
	ip -n "$1" link set lo up
}

# lan_host HOST ADDRESS/BITS makes a host on the bridge.
lan_host() {
	new_host "$1"
	ip link add "to-$1" up master lan type veth peer name eth0 netns "$1"
	ip -n "$1" link set eth0 up
	if [[ $2 == *:* ]]; then
		ip -n "$1" address add "$2" dev eth0 nodad
	else
		ip -n "$1" address add "$2" dev eth0
	fi
}

# routed_host HOST N makes a host at 10.0.N.2 behind router-HOST, which is at 192.0.2.N.
routed_host() {
	local router=router-$1
	lan_host "$router" "192.0.2.$2/24"
	new_host "$1"
	ip -n "$router" link add inside up type veth peer name eth0 netns "$1"
	ip -n "$router" address add "10.0.$2.1/24" dev inside
	ip -n "$1" link set eth0 up
	ip -n "$1" address add "10.0.$2.2/24" dev eth0
	ip -n "$1" route add default via "10.0.$2.1"
	on "$router" sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
}

# nat_host HOST N [FLAG] is like routed_host, but the router is a NAT that drops all unsolicited packets. FLAG
# goes to nftables' masquerade. With "fully-random", hole punching is impossible. With "to :FIRST-LAST", each
# port is mapped to another port, which is the same for every destination.
nat_host() {
	routed_host "$1" "$2"
	on "router-$1" nft -f - <<-END
		table ip router {
			chain out { type nat hook postrouting priority srcnat; oifname eth0 meta l4proto { tcp, udp } masquerade ${3:-}; }
			chain self { type filter hook input priority filter; iifname eth0 drop; }
			chain through { type filter hook forward priority filter; iifname eth0 ct state new ct status ! dnat drop; }
		}
	END
}

# forward_port HOST N PORT makes the router of "nat_host HOST N" forward a TCP port to the host.
forward_port() {
	on "router-$1" nft -f - <<<"table ip router { chain in { type nat hook prerouting priority dstnat; iifname eth0 tcp dport $3 dnat to 10.0.$2.2; }; }"
}

# drop HOST MATCH silently drops the packets that arrive at HOST and fit an nftables match.
drop() {
	on "$1" nft -f - <<<"table inet fault { chain in { type filter hook input priority filter; $2 drop; }; }"
}

# refuse_once HOST ADDRESS has HOST refuse the first TCP connection from ADDRESS.
refuse_once() {
	on "$1" nft -f - <<-END
		table ip fault {
			chain in {
				type filter hook input priority filter
				ip saddr $2 tcp flags syn / syn,ack numgen inc mod 1000000 0 reject with tcp reset
			}
		}
	END
}

# sever ADDRESSES ADDRESSES silently drops all packets between two comma-separated sets of addresses, until
# mend is called.
sever() {
	nft -f - <<-END
		table bridge fault {
			chain through {
				type filter hook forward priority filter
				ip saddr { $1 } ip daddr { $2 } drop
				ip saddr { $2 } ip daddr { $1 } drop
			}
		}
	END
}

mend() { nft delete table bridge fault; }

# Members

# bcrb MEMBER COMMAND [ARG]... runs a command on the member's home. It uses the socket file, so it works from
# any host.
bcrb() { BCRB_HOME=$PWD/$1 "$BCRB_NODE" "${@:2}"; }

# member MEMBER HOST [MULTIADDR] makes the home of a member that will run on HOST.
member() {
	host_of[$1]=$2
	bcrb "$1" init --name "$1" ${3:+--addr "$3"} >"$1.line" 2>"$1.log"
	: >"$1.sent"
}

# group MEMBER... writes their group file, and gives each a copy.
group() {
	local m
	cat "${@/%/.line}" | "$BCRB_NODE" group --name netns --out "$1.toml" >/dev/null 2>>"$1.log"
	for m in "${@:2}"; do cp "$1.toml" "$m.toml"; done
	for m; do echo "$@" >"$m.members"; done
}

# run MEMBER [FLAG]... starts the member's node in the background.
run() {
	ip netns exec "${host_of[$1]}" "$BCRB_NODE" run --home "$PWD/$1" --join "$1.toml" "${@:2}" >>"$1.log" 2>&1 &
	pid_of[$1]=$!
}

has_ended() { ! kill -0 "$1" 2>/dev/null; }

stop() {
	kill "${pid_of[$1]}"
	await has_ended "${pid_of[$1]}"
	wait "${pid_of[$1]}" || fail "$1 did not stop cleanly"
}

# shows MEMBER FILTER tests the member's status with a jq filter.
shows() {
	[[ $(bcrb "$1" status --json 2>/dev/null | jq "$2") == true ]]
}

# sees MEMBER OTHER FILTER tests what the member's status says of another.
sees() { shows "$1" ".members[] | select(.name == \"$2\") | $3"; }

await_mesh() {
	local m
	for m; do await shows "$m" '.ready and all(.members[]; .online)'; done
}

# Traffic. Each line is "ROUND SENDER NUMBER". A round begins only after every member
# has delivered the one before, so causal order keeps the rounds apart.

# send MEMBER... has them all publish at once, each COUNT lines with PAD random bytes.
send() {
	local m
	round=$((round + 1))
	for m; do
		if ((${PAD:-0})); then
			head -c $((PAD * COUNT * 3 / 4)) /dev/urandom | base64 -w "$PAD" | awk -v head="$round $m" '{ print head, NR, $0 }'
		else
			seq -f "$round $m %.0f" "${COUNT:-500}"
		fi | tee -a "$m.sent" >"$m.next"
		bcrb "$m" publish --lines --file "$m.next" --timeout "$((wait_limit + long_outage))s" >/dev/null 2>>"$m.log" &
		awaited[$!]="$m could not publish"
	done
}

sent_by_group_of() {
	local members
	read -ra members <"$1.members"
	cat "${members[@]/%/.sent}"
}

# expect MEMBER... starts a reader at each member. The reader ends when the member has delivered all that its
# group has sent. Polling instead would add its own cost to the measured times.
expect() {
	local m
	for m; do
		timeout $((wait_limit + long_outage)) "$BCRB_NODE" tail --home "$PWD/$m" --count 1 \
			--from "$(sent_by_group_of "$m" | wc -l)" >/dev/null 2>>"$m.log" &
		awaited[$!]="$m did not deliver all that was sent"
	done
}

# settle MEMBER... starts readers at these members too, and then waits for every publisher and reader.
settle() {
	local pid
	expect "$@"
	for pid in "${!awaited[@]}"; do wait "$pid" || fail "${awaited[$pid]}"; done
	awaited=()
}

exchange() {
	send "$@"
	settle "$@"
}

# verify MEMBER... compares what they delivered with what was sent.
verify() {
	local m
	for m; do
		bcrb "$m" tail --raw --no-follow >delivered
		[[ -s delivered ]] || fail "$m delivered nothing"
		sort -c -s -n -k1,1 delivered 2>/dev/null || fail "$m delivered a message before its cause"
		cmp -s <(sort -s -k2,2 delivered) <(sent_by_group_of "$m" | sort -s -k2,2) ||
			fail "$m lost, repeated, changed or reordered a sender's messages"
		shows "$m" 'all(.members[]; .faults == 0)' || fail "$m blames a correct member"
	done
	echo "  $# members each delivered $(wc -l <delivered) messages, whole and in order"
}
