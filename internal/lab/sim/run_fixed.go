package sim

import (
	"slices"
	"time"
)

// playFixed runs a few series of phases within one epoch, each followed by a recovery. The steps are small:
// in each, one node reads one link, or does its pending work, or hears from the coalition.
func (w *world) playFixed() {
	for range 1 + w.IntN(3) {
		for range 1 + w.IntN(4) {
			p := w.newFixedPhase()
			if w.runFixed(p); p.last {
				break
			}
		}
		w.heal()
	}
}

type fixedPhase struct {
	publishers []int // the members that publish
	steps      int
	batches    int  // how many more may be published
	last       bool // a recovery follows this phase
	longSteps  bool // in each step, one node does a little of every kind of work
}

func (w *world) runFixed(p *fixedPhase) {
	w.note("%v", &w.faults)
	for ; p.steps > 0 && !w.broken(); p.steps-- {
		w.tick()
		if p.batches > 0 && w.chance(w.faults.traffic) && w.publish(w.latest, pick(w.rng, p.publishers...)) {
			p.batches--
		}
		// The share of steps that read a link grows with the group, as the number of links does.
		switch n, roll := pick(w.rng, w.present...), w.IntN(2*w.size+4); {
		case p.longSteps:
			if !n.up || !n.maybeCrash() {
				n.advance()
			}
		case roll < 3:
			if n.awake() && !n.maybeCrash() {
				n.replica().doWork()
			}
		case !n.up:
		case roll < 3+w.size/2:
			w.coalition.visit(n.replica(), pick(w.rng, w.IntN(w.size), pick(w.rng, p.publishers...)))
		default:
			n.replica().follow(w.IntN(w.size), w.burst())
		}
		w.coalition.answerReadable()
	}
}

func (w *world) newFixedPhase() *fixedPhase {
	n := w.size
	p := &fixedPhase{publishers: w.Perm(n)[:1+w.IntN(n)], steps: n * n * (4 + w.IntN(30)), batches: 1 + w.IntN(2+48/n)}
	w.faults = faults{
		slowDisks: w.someOf(0.1),
		tick:      pick(w.rng, time.Millisecond, 20*time.Millisecond, 200*time.Millisecond),
		burst:     pick(w.rng, 1, 4, 16, 64),
		speed:     0.8,
		repair:    pick(w.rng, 0, 0, 0.3, 0.9),
		crash:     pick(w.rng, 0, 0, 0.01, 0.03),
		restart:   0.3,
		traffic:   pick(w.rng, 2., 4, 30) * float64(p.batches) / float64(p.steps),
	}
	w.coalition.strategy = strategy{active: true, givesShares: w.chance(0.6)}
	favour := pick(w.rng, 0.3, 0.6, 0.9, 1)
	for person := range n {
		w.coalition.favoured[person], w.coalition.version[person] = w.someOf(favour), w.IntN(2)
	}
	correct := slices.Collect((w.used &^ w.faulty).All)
	w.Shuffle(len(correct), func(i, j int) { correct[i], correct[j] = correct[j], correct[i] })
	if w.latest.Ordered {
		if w.chance(0.2) {
			w.runAhead(p, correct)
			return p
		}
		p.steps, w.faults.traffic = 2*p.steps, w.faults.traffic/2 // a delivery takes many more steps
		w.drawConducts()
	}
	switch w.IntN(7) {
	case 0:
		w.faults.name, w.faults.stalled[streams][correct[0]] = "one member deaf", everybody
	case 1:
		w.evenPartition(p, correct)
	case 2:
		w.twoSendersAndHub(p, correct)
	default:
		w.faults.name = "scattered stalls"
		w.stall(0.5*w.Float64(), streams)
	}
	return p
}

// runAhead lets an ordered group go through several blocks with the coalition's help, while up to f correct members
// receive nothing. Those members must later catch up from the logs, without the coalition.
func (w *world) runAhead(p *fixedPhase, correct []int) {
	p.steps, p.batches, p.longSteps = w.size*(20+w.IntN(80)), 12, true
	w.faults.name, w.faults.traffic, w.faults.burst = "some run ahead", 0.15/float64(w.size), 64
	w.faults.slowDisks, w.faults.crash, w.coalition.givesShares = 0, w.faults.crash/3, true
	behind := w.IntN(w.tolerated() + 1)
	for i, person := range correct {
		if w.coalition.favoured[person], w.coalition.statements[person] = everybody, helpful; i < behind {
			w.faults.stalled[streams][person] = everybody
		}
	}
}

// evenPartition splits the correct members in half. The coalition publishes, and votes for everything on both
// sides.
func (w *world) evenPartition(p *fixedPhase, correct []int) {
	var side set
	for i, person := range correct {
		side |= set(i%2) << person
		w.coalition.favoured[person] = everybody
	}
	w.partition(side, streams)
	for _, a := range w.latest.liars {
		p.publishers = append(p.publishers, a.member())
	}
}

// twoSendersAndHub cuts the link between two senders, which both stay linked to a hub of other members. The hub
// and the coalition together are one member short of a quorum, so either sender completes a quorum. The
// coalition sends each sender votes only for that sender's own batches, so each sender commits its own batches
// first. A member that reads the two logs later may then find a slot beyond its window in both at once, and
// must still catch up.
func (w *world) twoSendersAndHub(p *fixedPhase, correct []int) {
	*p = fixedPhase{steps: 80 * w.size * w.size, batches: 2*int(min(w.window, 3)) + 2, last: true}
	w.faults.name, w.faults.repair, w.faults.traffic, w.coalition.givesShares = "two wings", 0, 0.5, true
	for i, person := range correct {
		stalled, favoured := everybody, only(person)
		switch {
		case i < 2:
			stalled, p.publishers = only(correct[1-i]), append(p.publishers, w.latest.memberOf(person))
		case i <= len(correct)-w.tolerated():
			stalled, favoured = 0, everybody
		}
		w.faults.stalled[streams][person], w.coalition.favoured[person] = stalled, favoured
	}
}
