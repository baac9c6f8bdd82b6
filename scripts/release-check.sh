#!/usr/bin/env bash
# The checks that take too long for .ci/run. Run both before a release. It needs root on
# Debian, and each check installs what else it uses. A check that fails does not stop the rest.
#
# Usage: scripts/release-check.sh [CHECK]...      with none, all of them
set -euo pipefail
cd "$(dirname "$0")/.."
# shellcheck source=scripts/steps.sh
source scripts/steps.sh

checks=(
	"race       scripts/race.sh --all"
	"nodes      go test ./internal/lab/nodesim -run TestSeeds -seeds 1-2000 -v -timeout 0"
	"explore    go test ./internal/lab/explore -size long -v -timeout 1h"
	"upgrade    scripts/rig.sh upgrade"
	"kill       scripts/rig.sh kill"
	"netns      scripts/netns-test.sh"
	"chat       scripts/chat-test.sh"
	"install    scripts/install-test.sh"
	"examples   scripts/python-test.sh test_python test_web test_web_proof"
	"nginx      scripts/python-test.sh test_nginx"
	"readers    scripts/python-test.sh test_readers"
	"container  scripts/container-test.sh"
	"systemd    scripts/systemd-test.sh"
	"mutants    scripts/mutants.sh"
)
names=("${checks[@]%% *}")

for name; do
	[[ " ${names[*]} " == *" $name "* ]] || {
		echo "release-check.sh: there is no check \"$name\"; choose from: ${names[*]}" >&2
		exit 2
	}
done

failed=()
for check in "${checks[@]}"; do
	read -ra words <<<"$check"
	if (($# == 0)) || [[ " $* " == *" ${words[0]} "* ]]; then
		step "${words[@]:1}" || failed+=("${words[0]}")
	fi
done
if ((${#failed[@]})); then
	echo "release-check.sh: these checks failed: ${failed[*]}" >&2
	exit 1
fi
echo "all checks passed in $SECONDS s"
