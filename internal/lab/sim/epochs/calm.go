package epochs

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
)

// maxSweeps is far more than any calm needs; a run that reaches it is spinning.
const maxSweeps = 2000

// heal restarts the nodes, opens the links between them and silences the coalition.
func (w *world) heal() {
	w.sky, w.coalition.stance, w.laggards = calmWeather(), stance{}, 0
	w.note("-- healed")
	w.rest()
	if !w.broken() {
		w.restedIn = w.latest.Number
	}
}

// rest runs until nothing moves, even with time for every grace to end, and calls the judge.
func (w *world) rest() {
	for w.sweep(); !w.broken(); {
		w.pass(2 * time.Minute)
		before := w.counts
		w.sweep()
		if w.counts == before {
			w.judge.Rested(w.standing())
			return
		}
	}
}

func (w *world) sweep() {
	for sweeps, moved := 0, true; moved && !w.broken(); sweeps++ {
		if sweeps == maxSweeps {
			w.judge.Fail(judge.Soundness, "the group never comes to rest")
		}
		w.round++
		moved = false
		for _, n := range w.present {
			moved = n.moment() || moved
		}
	}
}

func (w *world) standing() judge.Rest {
	r := judge.Rest{Lost: w.lostIn(w.latest), Candid: w.coalition.candid}
	for _, n := range w.present {
		if len(n.plan.Mandates) > 0 {
			r.Stopped |= only(n.id)
		}
		if n.copying {
			r.Copying |= only(n.id)
		}
		if len(n.plan.Unsettled) > 0 {
			r.Serving |= only(n.id)
		}
		if s := n.seat(); s != nil && s.engine != nil && s.in != w.latest && w.witnesses(s.in) > s.in.group.Faults() {
			r.Uninformed |= only(n.id)
		}
	}
	return r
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

// mend ends a run. The coalition takes part in ceremonies and owns up to its epoch, but does
// no more. Then a lost member must come back, by the renewal or else by a plain change, and
// every ended epoch must go.
func (w *world) mend() {
	if w.broken() {
		return
	}
	w.note("-- the coalition is candid")
	w.coalition.stance = stance{deals: true, signs: true, candid: true}
	for person := range w.coalition.notices {
		w.coalition.notices[person] = helpful
	}
	w.rest()
	if e := w.latest; w.lostIn(e) != 0 && e.Members&w.dead == 0 && e.renewal.lost == 0 {
		w.pass(25 * time.Hour)
		w.rest()
		w.judge.Expected(e.Epoch, "a member asks for the renewal, and nothing else is backed")
	}
	if e := w.latest; w.lostIn(e) != 0 || e.Number == 0 {
		w.propose(w.resize(e.Members&^w.dead&^w.faulty, e.size()) &^ w.faulty)
		for _, n := range w.present {
			n.approve(e.favourite)
		}
		w.rest()
		w.judge.Expected(e.Epoch, "all its correct members have approved a change")
	}
}
