#!/usr/bin/env bash
# Builds each release from git history, runs a group on it under load, and moves one
# member at a time to the checkout's build, each with a message pending. Changes of
# members follow. Where the release can change members, the key is also changed halfway.
# Where it cannot, a change must wait for the last upgrade, and topics must be refused,
# with advice, until that change.
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/releases.sh
source scripts/releases.sh

for release in "${releases[@]}"; do
	old=$(release_binary "$release")
	echo "from release ${release:0:7}"
	scripts/soak.sh -upgrade-from "$old" -changes 2 "$@"
done
