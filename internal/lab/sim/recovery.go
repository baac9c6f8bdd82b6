package sim

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

// heal restarts the nodes, opens the links between them and silences the coalition.
func (w *world) heal() {
	w.faults, w.coalition.strategy, w.laggards = healed(), strategy{}, 0
	w.note("%v", &w.faults)
	for _, n := range w.present {
		// An operator lifts a rate that stifles the group. But an epoch must close without
		// another ECHO from a member that has stopped.
		if r := n.replica(); r != nil && r.rate == tinyRate {
			if w.countIf(r.stopped && !r.finished, countTinyRate); !r.stopped {
				n.halt()
			}
		}
	}
	w.runUntilIdle()
	w.coalition.readable = nil
	if !w.broken() {
		w.restedIn = w.latest.Number
	}
}

// maxSweeps is far more than any calm needs; a run that reaches it is spinning.
const maxSweeps = 10_000

// idleWaits are the jumps of the clock between sweeps in which nothing happens. They let every
// timer and every grace end, and leave sweeps for the requests that this sets off.
var idleWaits = [...]time.Duration{0, 0, time.Second, 0, 10 * time.Second, 0, 2 * time.Minute, 0, 0}

// rest runs the correct nodes until nothing happens any more, and calls the checker.
func (w *world) runUntilIdle() {
	for sweeps, idle := 0, 0; idle < len(idleWaits) && !w.broken(); sweeps++ {
		if sweeps == maxSweeps {
			w.checker.Fail(check.Soundness, "the group never comes to rest")
		}
		if w.tick(); idleWaits[idle] > 0 {
			w.pass(idleWaits[idle])
		}
		before := w.activity
		for _, n := range w.present {
			if !w.faulty.Has(n.id) {
				n.advance()
			}
		}
		if idle++; w.activity != before {
			idle = 0
		}
	}
	w.checker.Rested(w.restState())
}

func (w *world) restState() check.Rest {
	rest := check.Rest{Lost: w.lostIn(w.latest), Truthful: w.coalition.truthful}
	for _, n := range w.present {
		r := n.replica()
		if r != nil && r.certified {
			rest.Stopped |= only(n.id)
		}
		if n.copying {
			rest.Copying |= only(n.id)
		}
		if len(n.Stored().Kept) > 0 {
			rest.Serving |= only(n.id)
		}
		if r != nil && r.core != nil && !r.finished && !n.dismissed() && r.in != w.latest && w.witnesses(r.in) > r.in.group.Faults() {
			rest.Uninformed |= only(n.id)
		}
	}
	return rest
}

// witnesses counts the running members of e that are members of the latest epoch too.
func (w *world) witnesses(e *epoch) (count int) {
	for person := range (e.Members & w.latest.Members).All {
		if n := w.nodes[person]; n != nil && n.up && n.group == w.latest {
			count++
		}
	}
	return count
}

// finishRun ends a run. The coalition takes part in ceremonies and owns up to its epoch, but does
// no more. Then a lost member must come back, by the renewal or else by a plain change, and
// every ended epoch must go.
func (w *world) finishRun() {
	if w.broken() {
		return
	}
	w.note("-- the coalition is truthful")
	w.coalition.strategy = strategy{deals: true, signs: true, truthful: true}
	for person := range w.coalition.notices {
		w.coalition.notices[person] = helpful
	}
	w.runUntilIdle()
	if e := w.latest; w.lostIn(e) != 0 && e.Members&w.dead == 0 && e.renewal.lost == 0 {
		w.pass(25 * time.Hour)
		w.runUntilIdle()
		w.checker.Expected(e.Epoch, "a member asks for the renewal, and nothing else is backed")
	}
	if e := w.latest; w.lostIn(e) != 0 || e.Number == 0 {
		w.propose(w.resize(e.Members&^w.dead&^w.faulty, e.size()) &^ w.faulty)
		for _, n := range w.present {
			n.approve(e.preferred)
		}
		w.runUntilIdle()
		w.checker.Expected(e.Epoch, "all its correct members have approved a change")
	}
}
