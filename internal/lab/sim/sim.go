// Package sim runs groups of real protocol machines through hostile schedules,
// crashes and colluding members. A seed fixes a whole run.
//
//	scenario.go   what a seed chooses once: size, window, adversaries
//	weather.go    what it chooses for each phase: stalls, partitions, crashes
//	world.go      the schedule
//	replica.go    a member: its machine, its keys and repair
//	disk.go       its writes and restarts
//	coalition.go  what faulty members do together
//	adversary.go  what each kind does alone
//	cipher.go     stand-in cryptography; tdh2.go and forge.go use the real one
//	bracha.go     two other protocols, for compare.go and cost.go
//	check/        the judge
package sim

import (
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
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
