package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

const quickSeeds = 1000

// TestQuickSeeds is what scripts/mutants.sh relies on to catch a changed rule.
func TestQuickSeeds(t *testing.T) {
	var counts Counts
	broken := map[check.Promise][]uint64{}
	for result := range RunAll(1, quickSeeds) {
		counts.Add(result.Counts)
		if v := result.Violation; v != nil {
			broken[v.Promise] = append(broken[v.Promise], result.Seed)
		}
	}
	for _, promise := range slices.Sorted(maps.Keys(broken)) {
		first := slices.Min(broken[promise])
		t.Errorf("%s broke in %d of %d seeds\n%v\nreplay: scripts/simulate.sh --replay %d",
			promise, len(broken[promise]), quickSeeds, Run(first).Violation, first)
	}
	t.Logf("\n%v", counts)
	for i, count := range counts {
		if count == 0 && len(broken) == 0 {
			t.Errorf("the quick seeds have no %s", countNames[i])
		}
	}
	for _, path := range []int{countFastCommits, countSlowCommits} {
		if counts[path] < counts[countDelivered]/20 && len(broken) == 0 {
			t.Errorf("the quick seeds have only %d %s, for %d deliveries", counts[path], countNames[path], counts[countDelivered])
		}
	}
}

func TestEachAdversaryOnRealCryptography(t *testing.T) {
	underWay := map[string]int{
		"front-run": countFrontRuns, "equivocate": countEquivocations, "withhold": countWithheld,
		"bad-share": countAimedShares, "copy-ciphertext": countCopies, "garbage": countGarbage,
		"flood": countFlooded, "lie-in-repair": countRepairLies, "lie-at-reconnect": countRewrites,
		"twins": countTwinBatches,
	}
	for _, r := range roles {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			sign, ok := underWay[r.name]
			if !ok {
				t.Fatal("nothing shows whether this adversary gets under way")
			}
			var counts Counts
			for seed := uint64(1); counts[sign] < 5 || counts[countDelivered] == 0; seed++ {
				if seed > 100 {
					t.Fatalf("the attack does not get under way:\n%v", counts)
				}
				s := newScenario(seed)
				s.roles, s.real = []*role{nil, r, nil, nil}, true
				result := s.run(nil)
				if v := result.Violation; v != nil {
					t.Fatalf("%s broke in seed %d with %s\n%v", v.Promise, seed, result.Scenario, v)
				}
				counts.Add(result.Counts)
			}
		})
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

func TestSeedsCoverEverySizeAndRole(t *testing.T) {
	var all strings.Builder
	for seed := range uint64(quickSeeds) {
		fmt.Fprintf(&all, "\n%v", newScenario(seed+1))
	}
	var wanted []string
	for n := 4; n <= 13; n++ {
		wanted = append(wanted, fmt.Sprintf("\n%d members", n))
	}
	for _, r := range roles {
		wanted = append(wanted, " is "+r.name)
	}
	for _, want := range wanted {
		if !strings.Contains(all.String(), want) {
			t.Errorf("no quick seed has %q", want)
		}
	}
}

func BenchmarkSeed(b *testing.B) {
	for seed := uint64(1); b.Loop(); seed++ {
		Run(seed)
	}
}
