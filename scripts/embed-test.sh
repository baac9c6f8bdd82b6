#!/usr/bin/env bash
# Builds the README's program as a module of its own, outside the checkout, by
# the steps in docs/embedding.md, and checks that it publishes and reads.
set -euo pipefail

repo=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
pid=
cleanup() {
	if [ -n "$pid" ]; then
		kill "$pid" 2>/dev/null || true
		wait "$pid" 2>/dev/null || true
	fi
	rm -rf "$work"
}
trap cleanup EXIT

go -C "$repo" run ./cmd/bcrb-node testnet --dir "$work/net" --nodes 1 >/dev/null
# Any free port will do for a group of one.
sed -i.old -E 's|/tcp/[0-9]+|/tcp/0|' "$work/net/node1/config.toml"

cd "$work"
cp "$repo/examples/hello/main.go" .
go mod init example.com/hello
go mod edit -require github.com/bcrb-net/bcrb@v0.0.0 -replace "github.com/bcrb-net/bcrb=$repo"
go get .
go build -o hello .

./hello >output 2>&1 &
pid=$!
for _ in $(seq 600); do
	if grep -q 'node1: "hello"' output; then
		echo "embed: 1 passed, 0 failed"
		exit 0
	fi
	kill -0 "$pid" 2>/dev/null || break
	sleep 0.1
done
cat output >&2
echo "embed: 0 passed, 1 failed"
exit 1
