package sim

import (
	"flag"
	"iter"
	"maps"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed that TestSeeds plays")
	seedCount = flag.Uint64("seeds", 1000, "how many seeds TestSeeds plays of each kind")
	replay    = flag.Uint64("replay", 0, "have TestSeeds play only this seed, and print its trace")
	until     = flag.String("until", "", "end a search at the first seed that breaks one of these promises, separated by |")
	fullTrace = flag.Bool("full", false, "with -replay, print the events of every batch")
)

func TestMain(m *testing.M) {
	debug.SetGCPercent(800) // seeds make much garbage, and keep almost nothing
	os.Exit(m.Run())
}

// playAll plays count seeds from first on all cores, and yields them in no fixed order.
func playAll(draw func(seed uint64) scenario, first, count uint64) iter.Seq[*world] {
	return func(yield func(*world) bool) {
		var taken atomic.Uint64
		var workers sync.WaitGroup
		played := make(chan *world)
		for range runtime.GOMAXPROCS(0) {
			workers.Go(func() {
				for i := taken.Add(1); i <= count; i = taken.Add(1) {
					played <- play(draw(first+i-1), nil)
				}
			})
		}
		go func() {
			workers.Wait()
			close(played)
		}()
		wanted := true
		for w := range played {
			if wanted = wanted && yield(w); !wanted {
				taken.Store(count)
			}
		}
	}
}

// search reports the lowest seed that breaks each promise. scripts/mutants.sh reads those lines.
func search(t *testing.T, draw func(seed uint64) scenario, first, count uint64) (total counts) {
	if *replay != 0 {
		var events trace
		w := play(draw(*replay), &events)
		events.write(t.Output(), w.checker.Violation(), *fullTrace)
		if w.broken() {
			t.Fatalf("%v\n%v", &w.scenario, w.checker.Violation())
		}
		t.Skipf("no fault in %v", &w.scenario)
	}
	broken, played := map[check.Promise][]uint64{}, 0
	for w := range playAll(draw, first, count) {
		total.add(&w.counts)
		played++
		if v := w.checker.Violation(); v != nil {
			broken[v.Promise] = append(broken[v.Promise], w.seed)
			if slices.Contains(strings.Split(*until, "|"), string(v.Promise)) {
				break
			}
		}
	}
	for _, promise := range slices.Sorted(maps.Keys(broken)) {
		w := play(draw(slices.Min(broken[promise])), nil)
		t.Errorf("%s broke in %d of %d seeds, first in %v\n%v\nreplay: go test ./internal/lab/sim -run %s -replay %d",
			promise, len(broken[promise]), played, &w.scenario, w.checker.Violation(), t.Name(), w.seed)
	}
	if t.Failed() {
		t.FailNow()
	}
	return total
}

var kinds = []struct {
	name string
	kind kind
	draw func(seed uint64) scenario
}{
	{"fixed", fixedRuns, fixedMembers}, {"changing", changingRuns, changingMembers},
	{"ordered", orderedRuns, orderedMembers}, {"switching", switchingRuns, switchingOrders},
}

func TestSeeds(t *testing.T) {
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			total := search(t, k.draw, *firstSeed, *seedCount)
			if t.Logf("\n%v", &total); *seedCount < 1000 {
				return // too few to reach everything
			}
			for i, c := range counters {
				if total[i] == 0 && c.expectedIn&k.kind != 0 {
					t.Errorf("the seeds have no %s", c.name)
				}
			}
			for _, path := range []counter{countFastCommits, countSlowCommits} {
				if k.kind == fixedRuns && total[path] < total[countDelivered]/20 {
					t.Errorf("the seeds have only %d %s, for %d deliveries", total[path], counters[path].name, total[countDelivered])
				}
			}
		})
	}
}

// The blank ACK is the only guard of the order in one narrow case. With two faulty members, three others send
// their shares, one has stopped, and the last lags. Random seeds hardly ever reach that case, so this test
// forces it.
func TestFrontRunsAsAnEpochCloses(t *testing.T) {
	total := search(t, func(seed uint64) scenario {
		return scenario{seed: seed, size: 7, changes: 1, window: 16, cache: 64, racing: true}.with(mixedRole, only(0)|only(1))
	}, 1, 100)
	if total[countFrontRuns] == 0 || total[countReveals] == 0 {
		t.Errorf("the races do not get under way:\n%v", &total)
	}
}

func TestEachAdversaryOnRealCryptography(t *testing.T) {
	for _, r := range roles {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			draw := func(seed uint64) scenario {
				s := fixedMembers(seed).with(r, only(1))
				s.size, s.real = 4, true
				return s
			}
			var total counts
			for seed := uint64(1); total[r.evidence] < 5 || total[countDelivered] == 0; seed++ {
				if seed > 100 {
					t.Fatalf("the attack does not get under way:\n%v", &total)
				}
				total.add(new(search(t, draw, seed, 1)))
			}
		})
	}
}

func TestASeedFixesTheRun(t *testing.T) {
	for _, k := range kinds {
		for _, seed := range []uint64{1, 2, 3, 4, 5, 6, 7, 8, realEvery} {
			var traces [2]strings.Builder
			for i := range traces {
				var events trace
				if traced, plain := play(k.draw(seed), &events), play(k.draw(seed), nil); traced.counts != plain.counts {
					t.Errorf("tracing changed %s seed %d from\n%vto\n%v", k.name, seed, &plain.counts, &traced.counts)
				}
				events.write(&traces[i], nil, true)
			}
			if traces[0].String() != traces[1].String() {
				t.Errorf("%s seed %d gave two different traces", k.name, seed)
			}
		}
	}
}
