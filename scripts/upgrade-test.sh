#!/usr/bin/env bash
# Builds each release from git history, runs a group on it under load, and moves one
# member at a time to the checkout's build, each with a message pending. A change of
# members must wait for the last of them, and more changes follow. Topics must be
# refused, with advice, until that change, and work after it.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/releases.sh
source scripts/releases.sh

for release in "${releases[@]}"; do
	old=$(release_binary "$release")
	echo "from release ${release:0:7}"
	scripts/soak.sh -upgrade-from "$old" -changes 2 "$@"
done
