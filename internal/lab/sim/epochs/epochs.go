package epochs

import (
	"fmt"
	"io"
	"iter"

	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/internal/lab/sim/seeded"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Result is the outcome of one seed.
type Result struct {
	Seed      uint64
	Violation *judge.Violation // nil if every promise held
	Counts    Counts
}

// Run plays one seed.
func Run(seed uint64) Result { return newScenario(seed).run(nil) }

// RunAll plays count seeds from first.
func RunAll(first, count uint64) iter.Seq[Result] { return seeded.All(first, count, Run) }

// Replay plays one seed and writes its trace to out. Unless full is set, it leaves out
// frames, statements and deliveries.
func Replay(seed uint64, out io.Writer, full bool) Result {
	s := newScenario(seed)
	fmt.Fprintf(out, "seed %d: %d members, window %d, cache %d, %v are faulty\n", seed, s.size, s.window, s.cache, s.faulty)
	return s.run(&trace{out, full})
}

// realEvery is how many seeds there are to each with real signatures, coins and encodings.
const realEvery = 500

// A scenario is all that stays fixed in a run.
type scenario struct {
	seed    uint64
	size    int // of the first epoch, whose members are the first people
	faulty  set
	changes uint64
	window  uint64
	cache   int
	real    bool

	// What the coalition is after.
	hoarding, asking, usurping bool
	overtaking                 bool // it helps the group through two changes, past a member that lags
	racing                     bool // it front-runs all that it can, while some members have stopped and others have not
	// Chances: in each round, of a rival proposal and of a mishap; in each phase, of a laggard.
	rivalry, mishaps, lag float64
}

func newScenario(seed uint64) scenario {
	d := newDice(seed, 0)
	s := scenario{
		seed: seed, size: pick(d, 1, 2, 4, 4, 4, 4, 4, 4, 5, 7), changes: pick[uint64](d, 1, 2, 2, 3),
		window: pick[uint64](d, 1, 1, 1, 2, 3, protocol.Window), cache: pick(d, 1, 2, 64), real: seed%realEvery == 0,
		hoarding: d.chance(0.25), asking: d.chance(0.1), usurping: d.chance(0.3),
		rivalry: pick(d, 0, 0, 0.02, 0.1), mishaps: pick(d, 0, 0.02, 0.1), lag: pick(d, 0, 0.3, 1),
	}
	if s.overtaking = d.chance(0.15); s.overtaking {
		s.size, s.changes, s.lag, s.hoarding = max(s.size, 4), max(s.changes, 2), 1, false
	}
	// With fewer than f faulty there is room for mishaps.
	for _, person := range d.Perm(s.size)[:max((s.size-1)/3-pick(d, 0, 0, 0, 1), 0)] {
		s.faulty |= only(person)
	}
	if d.chance(0.6) { // and one who is yet to join
		s.faulty |= only(s.size + d.IntN(3))
	}
	return s
}

func (s scenario) run(t *trace) Result {
	w := newWorld(s, t)
	w.play()
	return Result{s.seed, w.judge.Violation(), w.counts}
}

// A trace tells a run in words. Only replays keep one.
type trace struct {
	out  io.Writer
	full bool
}

func (w *world) note(format string, args ...any) {
	if w.trace != nil && (w.judge == nil || !w.broken()) {
		fmt.Fprintf(w.trace.out, "%5d  %s\n", w.round, fmt.Sprintf(format, args...))
	}
}

// detail adds to a full trace. Hot paths test w.trace first, to spare the arguments.
func (w *world) detail(format string, args ...any) {
	if w.trace != nil && w.trace.full {
		w.note(format, args...)
	}
}
