package sim

import (
	"fmt"
	"io"
	"iter"
	"math/rand/v2"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/internal/lab/sim/seeded"
)

// A Result is the outcome of one seed.
type Result struct {
	Seed      uint64
	Scenario  string
	Violation *check.Violation // nil if every promise held
	Counts    Counts
}

// Run plays one seed.
func Run(seed uint64) Result { return newScenario(seed).run(nil) }

// RunAll plays count seeds from first.
func RunAll(first, count uint64) iter.Seq[Result] { return seeded.All(first, count, Run) }

// Replay plays one seed and writes its trace to out. Unless full is set, it keeps
// to the weather, the crashes and the batches that a violation concerns.
func Replay(seed uint64, out io.Writer, full bool) Result {
	var t trace
	result := newScenario(seed).run(&t)
	fmt.Fprintf(out, "seed %d: %s\n", seed, result.Scenario)
	t.write(out, result.Violation, full)
	return result
}

func (s scenario) run(t *trace) Result {
	w := newWorld(s, t)
	w.play()
	return Result{s.seed, s.String(), w.checker.Violation(), w.counts}
}

// dice makes every choice in a run.
type dice struct{ *rand.Rand }

func newDice(seed, stream uint64) dice { return dice{rand.New(rand.NewPCG(seed, stream))} }

func (d dice) chance(p float64) bool { return d.Float64() < p }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }
