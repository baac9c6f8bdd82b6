package epochs

import (
	"flag"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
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
