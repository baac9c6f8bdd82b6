package epochs

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
)

// A channel is one kind of traffic. Each has its own streams, which may stall apart.
type channel int

const (
	notices channel = iota // and ceremonies
	streams                // all that belongs to an epoch: handshakes, repair, and the next two
	logs
	statements
	lists
	channels
)

// The weather is what the network and the disks do for one phase. Faults hide behind
// lasting imbalances, which a fair coin at each step would hardly ever give.
type weather struct {
	name    string
	calm    bool
	stalled [channels][judge.People]set // by reader: whom it does not hear

	rounds int
	burst  int // the most that is read from one stream at once
	// The rest are chances.
	speed, repair, crash, restart, talk, limit float64
}

func (sky *weather) stalls(reader, author *node, c channel) bool {
	return sky.stalled[c][reader.id].Has(author.id)
}

func (w *world) burst() int {
	if w.sky.calm {
		return math.MaxInt32
	}
	return 1 + w.IntN(w.sky.burst)
}

func calmWeather() weather {
	return weather{name: "healed", calm: true, speed: 1, repair: 1, restart: 1}
}

func (w *world) newWeather() {
	w.sky = weather{
		rounds:  4 + w.IntN(14),
		burst:   pick(w.dice, 4, 16, 64, 64),
		speed:   pick(w.dice, 0.5, 0.8, 0.9, 1),
		repair:  pick(w.dice, 0, 0.1, 0.5),
		crash:   pick(w.dice, 0, 0, 0.005, 0.04),
		restart: pick(w.dice, 0.1, 0.5, 1),
		talk:    pick(w.dice, 0.05, 0.3, 0.6),
		limit:   pick(w.dice, 0, 0, 0, 0.3),
	}
	w.coalition.stance = w.newStance()
	if w.overtaking && w.chance(0.7) { // with a member missing, every other link is needed
		w.clear()
	} else {
		pick(w.dice, w.clear, w.scatter, w.scatter, w.lagStatements, w.partition, w.lagLogs, w.lagLogs)()
	}
	if w.laggards != 0 && !w.overtaking && w.chance(0.1) {
		w.note("%v no longer lag", w.laggards)
		w.laggards = 0
	}
	w.deafen()
}

// strand may leave a member behind just as its successor no longer needs it for the key.
func (w *world) strand(successor *epoch) {
	if w.sky.calm || w.laggards != 0 || !w.chance(w.lag) {
		return
	}
	people := successor.people
	if !w.overtaking && w.chance(0.5) {
		people = successor.parent.people
	}
	for range 3 {
		w.laggards = cmp.Or(w.laggards, only(pick(w.dice, people...))&^w.faulty)
	}
	w.lagging = pick(w.dice, streams, streams, logs, statements, lists, notices)
	if w.overtaking && successor.parent.Members&w.laggards == 0 { // a newcomer needs no streams to start
		w.lagging = pick(w.dice, lists, notices)
	}
	if newcomers := successor.Members &^ successor.parent.Members &^ w.faulty; w.lagging == lists {
		w.laggards |= newcomers
	}
	w.note("%v lag", w.laggards)
	w.deafen()
}

func (w *world) deafen() {
	for person := range w.laggards.All {
		w.sky.stalled[w.lagging][person] = ^set(0)
	}
}

func (w *world) newStance() stance {
	s := stance{
		lists: pick(w.dice, silent, helpful, lying, lying), generous: w.chance(0.7), frontRuns: w.chance(0.3),
		deals: w.chance(0.9), signs: w.chance(0.8), hoards: w.hoarding && w.chance(0.9), asks: w.asking,
	}
	manners := pick(w.dice, []manner{helpful}, []manner{helpful}, []manner{lying}, []manner{silent, helpful, helpful, lying})
	for person := range w.used.All {
		s.statements[person], s.notices[person] = pick(w.dice, manners...), pick(w.dice, pick(w.dice, manners...), helpful)
		s.favoured[person], s.version[person] = ^w.someOf(pick(w.dice, 0, 0, 0.3, 0.7)), w.IntN(4)
		if w.overtaking {
			s.statements[person], s.notices[person], s.favoured[person] = helpful, helpful, ^set(0)
		}
	}
	return s
}

// someOf draws a set of people.
func (w *world) someOf(chance float64) (people set) {
	for person := range w.used.All {
		if chance > 0 && w.chance(chance) {
			people |= only(person)
		}
	}
	return people
}

func (w *world) clear() { w.sky.name = "clear" }

func (w *world) scatter() {
	w.sky.name = "scattered stalls"
	w.stall(0.25*w.Float64(), notices, logs, statements, lists)
}

// lagLogs lets the closing run ahead of the broadcast.
func (w *world) lagLogs() {
	w.sky.name = "slow logs"
	w.stall(0.2+0.5*w.Float64(), logs)
}

// lagStatements makes members start agreements with different values.
func (w *world) lagStatements() {
	w.sky.name, w.sky.burst = "slow statements", 4
	w.stall(0.15, statements)
}

// race lasts from the first STOP to the end of its phase. Nobody else learns of the mandate, so
// their shares open what the stopped member ACKs blank. One of them reads no correct log but
// that member's, and the coalition helps it only with answers.
func (w *world) race(stopped *seat) {
	e := stopped.in
	victim := pick(w.dice, slices.Collect((e.Members &^ w.faulty &^ only(stopped.node.id)).All)...)
	w.sky = weather{name: "a race", burst: 64, speed: 1, repair: 1, restart: 1, talk: 1}
	w.coalition.stance = stance{frontRuns: true, generous: true}
	for person := range e.Members.All {
		w.sky.stalled[notices][person], w.sky.stalled[statements][person] = ^set(0), ^set(0)
		w.coalition.favoured[person] = ^set(0)
	}
	w.sky.stalled[logs][victim], w.coalition.favoured[victim] = ^only(stopped.node.id), w.faulty
	w.note("-- %s, in which %d lags", w.sky.name, victim)
}

func (w *world) stall(chance float64, on ...channel) {
	for _, c := range on {
		for reader := range w.used.All {
			w.sky.stalled[c][reader] = w.someOf(chance)
		}
	}
}

// partition splits the nodes in one kind of traffic. The coalition tells each side its own version.
func (w *world) partition() {
	side, c := w.someOf(0.4), pick(w.dice, notices, streams, statements, lists)
	w.sky.name = fmt.Sprint("partition around ", side)
	for person := range w.used.All {
		w.sky.stalled[c][person], w.coalition.version[person] = side, 0
		if side.Has(person) {
			w.sky.stalled[c][person], w.coalition.version[person] = ^side, 1
		}
	}
}

// pass moves the clock. Only a plan that says it is timed is looked at again.
func (w *world) pass(d time.Duration) {
	w.note("%v passes", d)
	w.now = w.now.Add(d)
	for _, n := range w.present {
		n.due = n.due || n.plan.Timed
	}
}
