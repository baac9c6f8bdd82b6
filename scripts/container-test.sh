#!/usr/bin/env bash
# Builds and runs compose.yaml on Podman, with the first docker-compose on the PATH. It runs in a network
# namespace with no link to any other, so no image is pulled. BusyBox and this machine's Go stand in for the
# image that compiles. Needs root. On Debian it installs whatever else it uses.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ $$ != 1 ]]; then
	# shellcheck source=scripts/debian.sh
	source scripts/debian.sh
	need_packages podman runc netavark aardvark-dns iptables iproute2 docker-compose busybox-static curl jq
	work=$(mktemp -d)
	trap 'rm -rf "$work"' EXIT
	# Copy the modules that the build needs now, while there is still a network.
	GOPROXY=file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY) GOMODCACHE=$work/modules CGO_ENABLED=0 \
		go list -deps ./cmd/bcrb-node >/dev/null 2>"$work/log" || { cat "$work/log" && exit 1; }
	# However the test ends, the kernel then removes its processes, mounts and links.
	unshare --net --mount --pid --fork --kill-child --mount-proc bash scripts/container-test.sh "$work"
	exit
fi

work=$1
members=(alice bob carol dave)
passed=0
declare -A token
declare -A url=([alice]=http://127.0.0.1:8081 [bob]=http://127.0.0.1:8082 [carol]=http://127.0.0.1:8083 [dave]=http://127.0.0.1:8084 [replica]=http://127.0.0.1:8085)

compose() { timeout 10m docker-compose --project-name bcrb --ansi never "$@" 2>>"$work/log"; }

# expect WHAT COMMAND... fails unless COMMAND succeeds.
expect() {
	if ! "${@:2}" >>"$work/log" 2>&1; then
		echo "FAIL  $1"
		tail -n 30 "$work/log"
		compose logs --tail 15 || true
		echo "containers: $passed passed, 1 failed"
		exit 1
	fi
	echo "ok    $1"
	passed=$((passed + 1))
}

eventually() {
	local deadline=$((SECONDS + 120))
	until "$@"; do
		((SECONDS < deadline)) || return
		sleep 0.2
	done
}

fails() { ! "$@"; }

prints() {
	local got
	got=$("${@:2}") || return
	[[ $got == "$1" ]] || {
		echo "got \"$got\", and not \"$1\""
		return 1
	}
}

start_podman() {
	ip link set lo up
	mount -t tmpfs none /run
	mount -t tmpfs none /dev/shm
	export CONTAINERS_CONF=$work/containers.conf CONTAINERS_STORAGE_CONF=$work/storage.conf DOCKER_HOST=unix:///run/podman.sock
	export TMPDIR=$work no_proxy='*'
	export DOCKER_BUILDKIT=0 COMPOSE_DOCKER_CLI_BUILD=0 # Podman has no BuildKit
	export COMPOSE_COMPATIBILITY=true                   # names such as bcrb_alice_1, in every version
	# runc, unlike crun, also works where both versions of cgroups are mounted.
	cat >"$CONTAINERS_CONF" <<-EOF
		[engine]
		runtime = "runc"
		cgroup_manager = "cgroupfs"
		events_logger = "file"
		[network]
		network_backend = "netavark"
		network_config_dir = "$work/networks"
	EOF
	cat >"$CONTAINERS_STORAGE_CONF" <<-EOF
		[storage]
		driver = "overlay"
		graphroot = "$work/storage"
		runroot = "/run/storage"
	EOF
	podman system service --time 0 "$DOCKER_HOST" 2>>"$work/podman.log" &
	eventually test -S /run/podman.sock
}

# make_base_image builds the stand-in for the Go image. It holds the modules as a file proxy, so the build
# still fetches and verifies them.
make_base_image() {
	mkdir -p "$work"/base/{bin,tmp,usr/local/go}
	cp /bin/busybox "$work/base/bin"
	chroot "$work/base" /bin/busybox --install -s /bin
	cp -RL "$(go env GOROOT)/." "$work/base/usr/local/go"
	mv "$work/modules/cache/download" "$work/base/modules"
	tar -C "$work/base" -c . | podman import --quiet --change 'ENV PATH=/bin:/usr/local/bin:/usr/local/go/bin' \
		--change 'ENV HOME=/root' --change 'ENV GOPROXY=file:///modules' - "$(awk '$1 == "FROM" { print $2; exit }' Containerfile)"
}

files_in_image() { (cd "$(podman image mount bcrb_alice)" && find . -type f); }
user_of() { awk '$1 == "Uid:" { print $2 }' "/proc/$(podman inspect --format '{{.State.Pid}}' "bcrb_$1_1")/status"; }
healthy() { for name; do podman healthcheck run "bcrb_${name}_1" || return; done; }

add_tokens() {
	for name in "${members[@]}"; do
		token[$name]=$(compose exec -T "$name" bcrb-node token add test --allow read,publish) || return
	done
}

start_replica() {
	REPLICA_TOKENS=${token[alice]},${token[bob]} compose --profile replica up --detach --build --no-deps replica &&
		eventually healthy replica &&
		token[replica]=$(compose exec -T replica bcrb-node token add test --allow read,publish)
}

# api MEMBER PATH [CURL-ARG]...
api() { curl -sS --fail-with-body --max-time 120 -H "Authorization: Bearer ${token[$1]}" "${url[$1]}$2" "${@:3}"; }
code() { curl -sS --max-time 120 -o /dev/null -w '%{http_code}' "$@"; }
publish() { api "$1" '/v1/messages?topic=test' -H "Idempotency-Key: $2" --data-binary "$2" | jq .seq; }
history_is() { for name in "${@:2}"; do prints "$1" texts "$name" || return; done; }
texts() { api "$1" '/v1/messages?topic=test' | jq -rs 'map("\(.name): \(.text)") | join(", ")'; }
allowed_origin() { api alice /v1/status -H "Origin: $1" -o /dev/null -w '%header{access-control-allow-origin}'; }

start_podman
trap 'podman rm --all --force --time 0 >/dev/null 2>&1 || true' EXIT
expect "a base image is made" make_base_image
expect "compose builds and starts" compose up --detach --build
expect "the image holds one file" prints ./usr/local/bin/bcrb-node files_in_image
expect "it runs alone, and can write a new volume" podman run --rm --network none bcrb_alice init --name erin

expect "four members make a key and become healthy" eventually healthy "${members[@]}"
expect "a node does not run as root" prints 65532 user_of alice
expect "each gives out a token" add_tokens
expect "no token is refused" prints 401 code "${url[alice]}/v1/messages"
expect "another member's token is refused" prints 401 code -H "Authorization: Bearer ${token[bob]}" "${url[alice]}/v1/messages"
expect "the web page's origin is allowed" prints http://localhost:8000 allowed_origin http://localhost:8000
expect "a message is accepted" prints 1 publish alice hello
expect "every member serves it" eventually history_is 'alice: hello' "${members[@]}"

expect "two members are stopped" compose stop carol dave
expect "the rest are unhealthy without a quorum" eventually fails healthy alice
expect "all containers are removed" compose down
expect "and made anew" compose up --detach --no-build
expect "the members find each other again" eventually healthy "${members[@]}"
expect "a retry is still known" prints 1 publish alice hello
expect "a new message is accepted" prints 1 publish dave again
expect "the volumes kept the history and the tokens" eventually history_is 'alice: hello, dave: again' "${members[@]}"

expect "a replica starts and becomes healthy" start_replica
expect "it serves the history" eventually history_is 'alice: hello, dave: again' replica
expect "it refuses to publish" prints 409 code -H "Authorization: Bearer ${token[replica]}" --data no "${url[replica]}/v1/messages"
expect "its first source is stopped" compose stop alice
expect "the others accept a message" prints 1 publish bob onward
expect "the replica gets it from its second source" eventually history_is 'alice: hello, dave: again, bob: onward' replica

echo "containers: $passed passed, 0 failed"
