package sim

import (
	"cmp"
	"slices"
	"time"
)

// maxPhases ends a run in which the faults let no change through.
const maxPhases = 20

// playChanges runs phases of faults until the group has changed often enough, with only an occasional
// recovery. The steps are larger than with fixed members: in each, a node does a little of every kind of
// work.
func (w *world) playChanges() {
	for w.phases < maxPhases && w.latest.Number < w.changes && !w.broken() {
		w.changePhase()
		if w.laggards == 0 && w.chance(0.1) {
			w.heal()
		}
	}
	if w.overtaking || w.chance(0.5) {
		w.changePhase()
	}
	if w.overtaking {
		w.pass(2 * time.Minute)
		w.changePhase()
	}
	w.heal()
	w.finishRun()
}

func (w *world) changePhase() {
	w.phases++
	w.drawChangeFaults()
	w.note("%v", &w.faults)
	if w.chance(0.3) {
		w.pass(pick(w.rng, 11*time.Second, 11*time.Second, 2*time.Minute, 2*time.Minute, time.Hour, 25*time.Hour))
	}
	last := w.latest.Number >= w.changes
	for range 4 + w.IntN(14) {
		// Often end the phase as soon as one member has finished the last change, while the others are still
		// far behind.
		if w.broken() || !last && w.latest.Number >= w.changes && w.chance(0.4) {
			return
		}
		w.tick()
		w.operate()
		w.traffic()
		for range w.present {
			if n := pick(w.rng, w.present...); !n.up || !n.maybeCrash() {
				n.advance()
			}
			w.coalition.answerReadable()
		}
	}
}

// traffic may make some member publish, in the latest epoch or the one before. Members publish most while an
// epoch is closing.
func (w *world) traffic() {
	e := pick(w.rng, w.latest, w.latest, w.latest, w.adopted[max(len(w.adopted)-2, 0)])
	closes := slices.ContainsFunc(e.proposals, func(p *epoch) bool { return p.confirmed != 0 })
	if !w.chance(w.faults.traffic) || !closes && w.chance(0.5) {
		return
	}
	member := w.IntN(e.size())
	for range pick(w.rng, 1, 1, 2, 3) {
		w.publish(e, member)
	}
}

func (w *world) drawChangeFaults() {
	w.faults = faults{
		tick:    pick(w.rng, 20*time.Millisecond, 100*time.Millisecond, 500*time.Millisecond),
		burst:   pick(w.rng, 4, 16, 64, 64),
		speed:   pick(w.rng, 0.5, 0.8, 0.9, 1),
		repair:  pick(w.rng, 0, 0.3, 0.9),
		crash:   pick(w.rng, 0, 0, 0.005, 0.04),
		restart: pick(w.rng, 0.1, 0.5, 1),
		traffic: pick(w.rng, 0.05, 0.3, 0.6),
	}
	w.coalition.strategy = w.drawChangeStrategy()
	switch kind := w.IntN(7); {
	// No stalls. While a member lags, the others need all their links to make progress.
	case kind == 0 || w.overtaking && w.chance(0.7):
		w.faults.name = "clear"
	case kind <= 2:
		w.faults.name = "scattered stalls"
		w.stall(0.25*w.Float64(), notices, logs, statements, lists)
	case kind == 3: // members hear the STOPs at different times, and so disagree at first on which ones count
		w.faults.name, w.faults.burst = "slow statements", 4
		w.stall(0.15, statements)
	case kind == 4:
		w.partition(w.someOf(0.4), pick(w.rng, notices, streams, statements, lists))
	default: // statements arrive sooner than the batches and votes in the logs
		w.faults.name = "slow logs"
		w.stall(0.2+0.5*w.Float64(), logs)
	}
	if w.laggards != 0 && !w.overtaking && w.chance(0.1) {
		w.note("%v no longer lag", w.laggards)
		w.laggards = 0
	}
	w.stallLaggards()
}

func (w *world) drawChangeStrategy() strategy {
	s := strategy{
		active: true, lists: pick(w.rng, silent, helpful, lying, lying), givesShares: w.chance(0.7), frontRuns: w.chance(0.3),
		deals: w.chance(0.9), signs: w.chance(0.8), hoards: w.hoarding && w.chance(0.9), asks: w.asking,
	}
	conducts := pick(w.rng, []conduct{helpful}, []conduct{helpful}, []conduct{lying}, []conduct{silent, helpful, helpful, lying})
	for person := range w.used.All {
		s.statements[person], s.notices[person] = pick(w.rng, conducts...), pick(w.rng, pick(w.rng, conducts...), helpful)
		s.favoured[person], s.version[person] = ^w.someOf(pick(w.rng, 0, 0, 0.3, 0.7)), w.IntN(4)
		if w.overtaking {
			s.statements[person], s.notices[person], s.favoured[person] = helpful, helpful, everybody
		}
	}
	return s
}

// maybeStartLag may make a member stop receiving one kind of traffic. It is called when all correct members
// have signed the next epoch's key. From then on the change can finish without the lagging member.
func (w *world) maybeStartLag(successor *epoch) {
	if w.faults.healed || w.laggards != 0 || !w.chance(w.lag) {
		return
	}
	people := successor.people
	if !w.overtaking && w.chance(0.5) {
		people = successor.parent.people
	}
	for range 3 {
		w.laggards = cmp.Or(w.laggards, only(pick(w.rng, people...))&^w.faulty)
	}
	w.lagging = pick(w.rng, streams, streams, logs, statements, lists, notices)
	if w.overtaking && successor.parent.Members&w.laggards == 0 { // a newcomer needs no streams to start
		w.lagging = pick(w.rng, lists, notices)
	}
	if newcomers := successor.Members &^ successor.parent.Members &^ w.faulty; w.lagging == lists {
		w.laggards |= newcomers
	}
	w.note("%v lag", w.laggards)
	w.stallLaggards()
}

func (w *world) stallLaggards() {
	for person := range w.laggards.All {
		w.faults.stalled[w.lagging][person] = everybody
	}
}

// race sets the faults that give a front-runner its best chance during a closing. They last from the first STOP
// to the end of the phase. The member that has stopped withholds its decryption shares. But no other member
// learns of the change, so the others go on sending theirs, and batches are still decrypted. One of those
// others is the victim. Of the correct members' logs it reads only the stopped member's, and the coalition
// sends it votes only for the coalition's own answers.
func (w *world) race(stopped *replica) {
	e, correct := stopped.in, stopped.in.Members&^w.faulty&^only(stopped.node.id)
	victim := pick(w.rng, slices.Collect(correct.All)...)
	w.faults = faults{name: "a race", tick: 60 * time.Millisecond, burst: 64, speed: 1, repair: 1, restart: 1, traffic: 1}
	w.coalition.strategy = strategy{active: true, frontRuns: true, givesShares: true}
	for person := range e.Members.All {
		w.faults.stalled[notices][person], w.faults.stalled[statements][person] = everybody, everybody
		w.coalition.favoured[person] = everybody
	}
	w.faults.stalled[logs][victim], w.coalition.favoured[victim] = correct, w.faulty
	w.note("%v", &w.faults)
}
