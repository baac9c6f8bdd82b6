package epochs

import (
	"flag"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/internal/lab/sim/seeded"
)

var quickSeeds = flag.Uint64("seeds", 1000, "how many seeds TestQuickSeeds plays")

// TestQuickSeeds is what scripts/mutants.sh relies on to catch a changed rule.
func TestQuickSeeds(t *testing.T) {
	var counts Counts
	broken := map[judge.Promise][]uint64{}
	for result := range RunAll(1, *quickSeeds) {
		counts.Add(result.Counts)
		if v := result.Violation; v != nil {
			broken[v.Promise] = append(broken[v.Promise], result.Seed)
		}
	}
	for _, promise := range slices.Sorted(maps.Keys(broken)) {
		first := slices.Min(broken[promise])
		t.Errorf("%s broke in %d of %d seeds\n%v\nreplay: scripts/simulate.sh --changes --replay %d",
			promise, len(broken[promise]), *quickSeeds, Run(first).Violation, first)
	}
	t.Logf("\n%v", counts)
	for i, count := range counts {
		if count == 0 && len(broken) == 0 {
			t.Errorf("the quick seeds have no %s", countNames[i])
		}
	}
}

// A blank ACK alone guards the order only with two faulty members: three others give their
// shares, one has stopped, and the last lags. The quick seeds hardly ever get there.
func TestFrontRunsAsAnEpochCloses(t *testing.T) {
	race := func(seed uint64) Result {
		return scenario{seed: seed, size: 7, faulty: only(0) | only(1), changes: 1, window: 16, cache: 64, racing: true}.run(nil)
	}
	var counts Counts
	for result := range seeded.All(1, 100, race) {
		counts.Add(result.Counts)
		if v := result.Violation; v != nil {
			t.Errorf("%s broke in race %d\n%v", v.Promise, result.Seed, v)
		}
	}
	if counts[countFrontRuns] == 0 || counts[countReveals] == 0 {
		t.Errorf("the races do not get under way:\n%v", counts)
	}
}

func TestASeedFixesTheRun(t *testing.T) {
	for _, seed := range []uint64{1, 2, 3, 4, 5, 6, 7, 8, realEvery} {
		var first, second strings.Builder
		traced := Replay(seed, &first, true)
		Replay(seed, &second, true)
		if first.String() != second.String() {
			t.Errorf("seed %d gave two different traces", seed)
		}
		if plain := Run(seed); plain.Counts != traced.Counts {
			t.Errorf("tracing changed seed %d from\n%vto\n%v", seed, plain.Counts, traced.Counts)
		}
	}
}
