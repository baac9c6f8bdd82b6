# shellcheck shell=bash
# Reads the list of releases from releases.txt, and has helpers for building them. Other scripts source this
# file from the checkout's root.

mapfile -t releases < <(sed -E 's/#.*//; s/[[:space:]]//g; /^$/d' scripts/releases.txt)
((${#releases[@]})) || {
	echo "scripts/releases.txt lists no release" >&2
	exit 1
}

# release_source COMMIT prints the path of a folder with that commit's files. The folder is kept, so that the
# next run can use Go's build cache.
release_source() {
	local dir=$PWD/.tools/release-$1 stage
	if [[ ! -d $dir ]]; then
		git cat-file -e "$1^{commit}" 2>/dev/null || {
			echo "release ${1:0:7} is not in this checkout's git history: run \"git fetch --unshallow\", or use a full clone" >&2
			return 1
		}
		mkdir -p .tools && stage=$(mktemp -d "$dir.XXXXXX") || return
		git archive "$1" | tar -x -C "$stage" && mv "$stage" "$dir" || return
	fi
	echo "$dir"
}

# release_binaries DIR builds each release's bcrb-node, links it into DIR, and prints the links,
# separated as in $PATH.
release_binaries() {
	local release dir links=
	for release in "${releases[@]}"; do
		dir=$(release_source "$release") || return
		go -C "$dir" build -buildvcs=false -o bcrb-node ./cmd/bcrb-node || return
		ln -s "$dir/bcrb-node" "$1/release-${release:0:7}" || return
		links+=:$1/release-${release:0:7}
	done
	echo "${links#:}"
}
