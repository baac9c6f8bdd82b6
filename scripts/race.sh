#!/usr/bin/env bash
# Runs the tests of the concurrent code under the race detector.
#
# Usage: scripts/race.sh [--all]
#
# --all adds the other packages, the tests that repeat one scenario at every write, size or
# seed, and those whose point is the amount of data.
set -euo pipefail
cd "$(dirname "$0")/.."
export CGO_ENABLED=1

if [[ ${1:-} == --all ]]; then
	# A seed with changes of members runs on one goroutine, and would take ten times as long.
	mapfile -t packages < <(go list ./... | grep -v /lab/sim/epochs)
	exec go test -race -count=1 -timeout 30m "${packages[@]}"
fi

exhaustive='AtEvery|EverySize|^TestPower|^TestPacer|^TestDamage|^TestOwnChanges|^TestQueriesSelect|^TestScript|^Fuzz'
bulky='LastKeysAreKept|PaddedAddress|ChainReaches|ManyGroups|CursorPassesOver|HundredEpochs|MoreEmptyMessages|InARow'
go test -race -count=1 -p 3 -parallel 4 -skip "$exhaustive|$bulky" \
	./node/... ./cmd/bcrb-node ./internal/api ./streams ./bootstrap ./internal/store ./internal/engine \
	./internal/epoch/{history,keeper,notices} ./internal/base/...
