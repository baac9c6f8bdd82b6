#!/usr/bin/env bash
# Builds static archives of bcrb-node with its dependencies' licences, and their checksums.
#
# Usage: scripts/release.sh [-o DIR] [OS/ARCH]...
#
# DIR defaults to dist in the checkout, and the targets to all six. The version
# is the one that Go records from git: the commit's tag, else a pseudo-version.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
out=$root/dist

fail() {
	echo "release.sh: $2" >&2
	exit "$1"
}

while getopts o: option; do
	case $option in
	o) out=$OPTARG ;;
	*) fail 2 "usage: scripts/release.sh [-o DIR] [OS/ARCH]..." ;;
	esac
done
shift $((OPTIND - 1))
[ $# -gt 0 ] || set -- {linux,darwin,windows}/{amd64,arm64}

for target; do
	grep -qxF -- "$target" <<<"$(go tool dist list)" || fail 2 "unknown target '$target'; give OS/ARCH, such as linux/arm64"
	[[ $target != windows/* ]] || command -v zip >/dev/null || fail 1 "Windows archives need zip; install it"
done

mkdir -p "$out"
out=$(cd "$out" && pwd)
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# licences OS ARCH DIR copies the licences and notices of everything that is linked into the binary. Those are
# Go's own, and the ones in each package's folder or in a folder above it within its module.
licences() {
	local module top dir file found
	mkdir -p "$3/go"
	cat "$(go env GOROOT)/LICENSE" >"$3/go/LICENSE"
	CGO_ENABLED=0 GOOS=$1 GOARCH=$2 go list -C "$root" -deps \
		-f '{{with .Module}}{{if not .Main}}{{.Path}}|{{.Dir}}|{{$.Dir}}{{end}}{{end}}' ./cmd/bcrb-node >"$stage/packages"
	while IFS='|' read -r module top dir; do
		found=
		while [[ $dir == "$top"* ]]; do
			for file in "$dir"/{[Ll][Ii][Cc][Ee][Nn][CcSs][Ee],COPYING,COPYRIGHT,UNLICENSE,NOTICE,PATENTS}*; do
				[[ -f $file && $file != *.go ]] || continue
				found=yes
				[[ ! -e $3/$module${file#"$top"} ]] || continue
				mkdir -p "$3/$module${dir#"$top"}"
				cat "$file" >"$3/$module${file#"$top"}" # cp would keep it read-only
			done
			dir=${dir%/*}
		done
		[ -n "$found" ] || fail 1 "$module has no licence file, so it cannot be shipped"
	done <"$stage/packages"
}

# Keep the archives in the temporary folder until all are built. A new file in the checkout would make Go mark
# the version of the later ones as dirty.
archives=()
for target; do
	os=${target%/*} arch=${target#*/}
	binary=$stage/bcrb-node
	[ "$os" != windows ] || binary+=.exe
	CGO_ENABLED=0 GOOS=$os GOARCH=$arch \
		go build -C "$root" -trimpath -buildvcs=true -ldflags='-s -w' -o "$binary" ./cmd/bcrb-node

	version=$(go version -m "$binary" | awk '$1 == "mod" { print $3 }')
	name=bcrb-node-${version//[()]/}-$os-$arch
	mkdir "$stage/$name"
	mv "$binary" "$stage/$name"
	cp -R "$root"/{LICENSE,README.md,CONTRIBUTING.md,docs} "$stage/$name"
	licences "$os" "$arch" "$stage/$name/licenses"
	[ "$os" != linux ] || cp -R "$root/contrib" "$stage/$name"

	if [ "$os" = windows ]; then
		archives+=("$name.zip")
		(cd "$stage" && zip -qrX "$name.zip" "$name")
	else
		archives+=("$name.tar.gz")
		tar -C "$stage" -czf "$stage/$name.tar.gz" "$name"
	fi
	rm -r "${stage:?}/$name"
done

sha256=(sha256sum)
command -v sha256sum >/dev/null || sha256=(shasum -a 256)
cd "$stage"
"${sha256[@]}" "${archives[@]}" >SHA256SUMS
for file in "${archives[@]}" SHA256SUMS; do
	mv "$file" "$out"
	echo "$out/$file"
done
