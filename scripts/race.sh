#!/usr/bin/env bash
# Runs the tests of the concurrent code under the race detector.
#
# Usage: scripts/race.sh [--all]
#
# --all runs every test of every package. Without it, the script leaves out the tests that repeat
# one scenario at every write or seed, and most of those that start whole groups.
set -euo pipefail
cd "$(dirname "$0")/.."
export CGO_ENABLED=1

if [[ ${1:-} == --all ]]; then
	# The simulator and the model checker run on one goroutine, and would take ten times as long.
	mapfile -t packages < <(go list ./... | grep -Ev '/lab/(sim|explore)$')
	exec go test -race -count=1 -timeout 30m "${packages[@]}"
fi

race() { go test -race -count=1 -p 3 -parallel 4 "$@"; }

race ./node/{client,server} ./internal/{engine,follow,signing,store} ./streams ./bootstrap \
	./internal/epoch/{history,manager,notices} ./internal/base/{connlimit,lend,stall,task} \
	-skip 'AtEvery|^TestPower|^TestPacer|^TestDamage|^TestOwnChanges|LastKeysAreKept|HundredEpochs|^Fuzz'

# Whole groups run five times slower under the race detector, so these two packages run only a few tests of
# each kind.
publishing='Async|Concurrent|ARepeat|Withdrawn|Closed|MemberRateAtHalf|NothingLeaves|AShownMessage|Queued|FailedWrite'
reading='TestReaders|Follower|Overtaken|Metrics|InPipes|UnreadOutput|OverTheNetwork|Embedded'
changing='JoinKeeps|AgainstItsWill|LeftToTheOperators|OperatorEnds|StaleCopy|Reconnections|SharedHost|HangUp'
proving='PagesFollow|ReplicaOfAReplica|ReplicasFollowers'
race ./node ./cmd/bcrb-node -run "$publishing|$reading|$changing|$proving"
