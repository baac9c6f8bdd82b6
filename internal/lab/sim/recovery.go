package sim

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
)

// heal starts a recovery. It restarts the nodes, opens all links and silences the coalition, and then runs
// the nodes until they are idle.
func (w *world) heal() {
	w.faults, w.coalition.strategy, w.laggards = healed(), strategy{}, 0
	w.note("%v", &w.faults)
	for _, n := range w.present {
		// A member_rate of tinyRate stops the group, so an operator would remove it. Halt such a node, which
		// then restarts without the limit. But keep the limit at a member that has stopped publishing for a
		// change of members. That tests that the epoch can close without another ECHO from that member.
		if r := n.replica(); r != nil && r.rate == tinyRate {
			closing := r.stopped || r.in.Ordered && r.certified
			if w.countIf(closing && !r.finished, countTinyRate); !closing {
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

// maxSweeps is far more sweeps than any recovery needs. A run that reaches it is in an endless loop.
const maxSweeps = 10_000

// idleWaits are the jumps of the clock after successive sweeps in which nothing happens. (A sweep advances each
// node once.) The jumps let every timer and grace period expire. A zero is a sweep without a jump, in which the
// requests that those timers started can finish.
var idleWaits = [...]time.Duration{0, 0, time.Second, 0, 10 * time.Second, 0, 2 * time.Minute, 0, 0}

// runUntilIdle runs the correct nodes until nothing happens any more, and then asks the checker whether all
// that had to happen has happened.
func (w *world) runUntilIdle() {
	w.advanceUntilIdle()
	w.checker.Rested(w.restState())
}

func (w *world) advanceUntilIdle() {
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
}

func (w *world) restState() check.Rest {
	rest := check.Rest{Lost: w.lostIn(w.latest), Truthful: w.coalition.truthful}
	for _, n := range w.present {
		r := n.replica()
		if r != nil && len(r.unshown) > 0 && r.active() && !r.stopped && r.in == w.latest && rest.Lost == 0 {
			w.checker.Fail(check.Durability, "%d never shows %v again", n.id, r.unshown[0])
		}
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

// finishRun is the last part of a run with changes of members. The coalition now takes part in key ceremonies
// and truthfully reports its epoch, but does no more. Every member that lost its disk must then come back, by
// a renewal or else by an ordinary change, and every ended epoch must be deleted.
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
