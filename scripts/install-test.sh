#!/usr/bin/env bash
# Installs the last commit as users do, from a release archive and with
# "go install", and runs the demo from each, outside the checkout. It also builds and runs
# the README's program as a module of its own, by the steps in docs/guides/embed.md.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# check BINARY LABEL checks that the binary knows its version, and runs the demo, which includes a key
# ceremony.
check() {
	local bcrb=$1 version
	version=$("$bcrb" version)
	echo "$2: $version"
	[[ $version == "bcrb-node v"* ]] || {
		echo "the binary does not know its version" >&2
		return 1
	}
	"$bcrb" demo >/dev/null
}

# check_licences DIR checks that an unpacked archive has the licence of every module that its binary contains.
check_licences() {
	local modules module
	modules=$(go version -m "$1/bcrb-node" | awk '$1 == "dep" { print $2 }')
	for module in go ${modules:?the binary lists no dependencies}; do
		grep -qisE 'copyright|licen[cs]e|public domain' "$1/licenses/$module"/* || {
			echo "the archive lacks the licence of $module" >&2
			return 1
		}
	done
	[ -s "$1/licenses/github.com/prometheus/client_golang/NOTICE" ] || {
		echo "the archive lacks the notices that the Apache licence requires" >&2
		return 1
	}
}

git clone -q "$root" "$work/repo"
module=$(go list -C "$work/repo" -m)
go mod download -C "$work/repo"
cd "$work"

repo/scripts/release.sh -o dist "$(go env GOHOSTOS)/$(go env GOHOSTARCH)" >/dev/null
(cd dist && sha256sum --check --quiet SHA256SUMS)
mkdir archive
tar -C archive --strip-components=1 -xzf dist/*.tar.gz
check_licences archive
check "$work/archive/bcrb-node" archive

# Tell Git to fetch the module's address from the clone. The dependencies, which go.sum has verified above,
# are copied from the usual module cache into a temporary one. So this step needs no network, and leaves no
# version of this module in the usual cache.
env GIT_ALLOW_PROTOCOL=file GIT_CONFIG_COUNT=1 \
	GIT_CONFIG_KEY_0="url.file://$work/repo.insteadOf" GIT_CONFIG_VALUE_0="https://$module" \
	GONOPROXY="$module" GOPROXY="file://$(go env GOMODCACHE)/cache/download" GOSUMDB=off \
	GOMODCACHE="$work/modules" GOBIN="$work/bin" CGO_ENABLED=0 \
	go install -trimpath -modcacherw "$module/cmd/bcrb-node@$(git -C repo rev-parse HEAD)" 2>&1 |
	sed '/^go: downloading /d' >&2
check "$work/bin/bcrb-node" go-install

mkdir hello
cd hello
"$work/bin/bcrb-node" testnet --dir net --nodes 1 >/dev/null
sed -i.old -E 's|/tcp/[0-9]+|/tcp/0|' net/node1/config.toml # any free port will do for a group of one
cp "$work/repo/examples/hello/main.go" .
go mod init example.com/hello
go mod edit -require "$module@v0.0.0" -replace "$module=$work/repo"
go get .
go build -o hello .
exec 3< <(exec timeout 60 ./hello 2>&1)
grep -m1 'node1: "hello"' <&3
kill "$!"

echo "install: 3 passed, 0 failed"
