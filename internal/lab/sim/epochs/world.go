package epochs

import (
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/closing"
	"github.com/bcrb-net/bcrb/internal/format/chronicle"
	"github.com/bcrb-net/bcrb/internal/lab/sim/epochs/judge"
	"github.com/bcrb-net/bcrb/keys"
)

type set = judge.Set

func only(person int) set { return judge.Only(person) }

// A world is one run.
type world struct {
	scenario
	dice
	judge     *judge.Judge
	codec     *change.Codec
	sky       weather
	coalition coalition
	now       time.Time

	nodes    [judge.People]*node
	present  []*node
	used     set // all whom any epoch or proposal lists
	roster   set // all who have been members
	dead     set
	retired  set // released, and switched off
	laggards set // who stay deaf, over several phases,
	lagging  channel

	epochs   map[keys.GroupID]*epoch
	all      []*epoch // in the order of their making
	line     []*epoch // those that have won, by number
	latest   *epoch
	restedIn uint64 // the latest epoch at the last calm; nobody needs an earlier one
	batches  []*batch

	round, phases, sessions int
	counts                  Counts
	trace                   *trace
}

// An epoch is what the world knows of a member list, proposed or started.
type epoch struct {
	*judge.Epoch
	*file
	parent, successor *epoch
	outcome           *chronicle.Chronicle // of its parent, once a member has it

	// While it is proposed.
	dealers   set
	signers   map[dealings]set
	key       dealings
	certified bool
	confirmed set // by these correct members, in notices
	mandate   map[int]change.Signature

	// Once it has won.
	seats      []*seat // by member; nil for one that is faulty, or does not serve it
	liars      []int   // member numbers
	lost       set     // members whose share is gone
	offers     [][][]*batch
	stops      []*closing.Report // the liars'
	proposals  []*epoch
	renewal    *epoch
	favourite  *epoch // the last that operators proposed, or else the renewal
	unasked    set    // whose operators have yet to approve that
	invited    set    // by any proposal
	stoppedFor *epoch
}

func (e *epoch) size() int { return len(e.people) }

func newWorld(s scenario, t *trace) *world {
	w := &world{
		scenario: s, dice: newDice(s.seed, 1), codec: new(change.Codec), sky: calmWeather(), now: time.Unix(1e9, 0),
		epochs: map[keys.GroupID]*epoch{}, trace: t,
	}
	w.coalition = coalition{w: w, told: map[[2]int]*telling{}}
	first := w.newEpoch(nil, only(s.size)-1, 0)
	first.outcome = chronicle.New(first.group)
	w.judge = judge.New(first.Epoch, s.faulty)
	w.open(first)
	for person := range (first.Members &^ s.faulty).All {
		n := w.node(person)
		n.chronicle = first.outcome
		n.sit(first)
	}
	if s.real {
		w.counts[countReal]++
	}
	return w
}

func (w *world) node(person int) *node {
	if w.nodes[person] == nil {
		w.nodes[person] = &node{w: w, id: person, life: 1}
		w.present = append(w.present, w.nodes[person])
	}
	return w.nodes[person]
}

func (w *world) newSession() int {
	w.sessions++
	return w.sessions
}

func (w *world) newEpoch(parent *epoch, members set, salt int) *epoch {
	e := &epoch{Epoch: &judge.Epoch{Name: "0", Members: members, Renewal: salt == renewalSalt}, parent: parent}
	if parent == nil {
		e.file = fileOf(nil, members, salt)
	} else {
		e.file, e.Parent, e.Number = fileOf(parent.group, members, salt), parent.Epoch, parent.Number+1
		e.Name = fmt.Sprintf("%d%c", e.Number, 'a'+len(parent.proposals))
		parent.proposals, parent.invited = append(parent.proposals, e), parent.invited|members
	}
	w.epochs[e.group.ID()], w.all, w.used = e, append(w.all, e), w.used|members
	w.note("%v would have the members %v", e, e.people)
	return e
}

// open makes e the latest epoch. Its renewal is there from the start, and so is a successor
// of faulty members alone, which can certify its own key.
func (w *world) open(e *epoch) {
	w.line, w.latest, w.roster = append(w.line, e), e, w.roster|e.Members
	e.seats, e.offers, e.stops = make([]*seat, e.size()), make([][][]*batch, e.size()), make([]*closing.Report, e.size())
	for member, person := range e.people {
		if w.faulty.Has(person) {
			e.liars = append(e.liars, member)
		}
	}
	e.renewal = w.newEpoch(e, e.Members, renewalSalt)
	e.favourite = e.renewal
	if len(e.liars) > 0 && w.usurping {
		usurper := w.newEpoch(e, e.Members&w.faulty, 0)
		usurper.certified = true
		w.judge.Certified(usurper.Epoch)
	}
}

// ended notes that a correct member has finished e.
func (w *world) ended(e, successor *epoch) {
	if e.successor == nil {
		e.successor = successor
		w.countChange(e, successor)
		w.open(successor)
	}
}

// maxPhases ends a run in which the weather lets no change through.
const maxPhases = 20

// play has storms until the group has changed often enough. Safety is checked all along,
// and progress in the calms, of which the last ends the run.
func (w *world) play() {
	defer func() {
		if cause := recover(); cause != nil {
			w.judge.Fail(judge.Soundness, "panic: %v\n%s", cause, debug.Stack())
		}
	}()
	for w.phases < maxPhases && w.latest.Number < w.changes && !w.broken() {
		w.phase()
		if w.laggards == 0 && w.chance(0.1) {
			w.heal()
		}
	}
	if w.overtaking || w.chance(0.5) {
		w.phase()
	}
	if w.overtaking {
		w.pass(2 * time.Minute)
		w.phase()
	}
	w.heal()
	w.mend()
}

func (w *world) broken() bool { return w.judge.Violation() != nil }

func (w *world) phase() {
	w.phases++
	w.newWeather()
	w.note("-- %s", w.sky.name)
	if w.chance(0.3) {
		w.pass(pick(w.dice, 11*time.Second, 11*time.Second, 2*time.Minute, 2*time.Minute, time.Hour, 25*time.Hour))
	}
	last := w.latest.Number >= w.changes
	for range w.sky.rounds {
		// A run often ends just as the first member finishes, with the others far behind.
		if w.broken() || !last && w.latest.Number >= w.changes && w.chance(0.4) {
			return
		}
		w.round++
		w.operate()
		w.talk()
		for range w.present {
			if n := pick(w.dice, w.present...); !n.up || !n.falls() {
				n.moment()
			}
			w.coalition.frontRun()
		}
	}
}

// talk has some member publish, in whichever epoch it is. Most is said as an epoch closes.
func (w *world) talk() {
	e := pick(w.dice, w.latest, w.latest, w.latest, w.line[max(len(w.line)-2, 0)])
	closes := slices.ContainsFunc(e.proposals, func(p *epoch) bool { return p.confirmed != 0 })
	if !w.chance(w.sky.talk) || !closes && w.chance(0.5) {
		return
	}
	member := w.IntN(e.size())
	for range pick(w.dice, 1, 1, 2, 3) {
		if s := e.seats[member]; s != nil {
			s.publish(true)
		} else if w.faulty.Has(e.people[member]) && len(e.offers[member]) < 4 {
			w.coalition.compose(e, member)
		}
	}
}

// dice makes every choice in a run.
type dice struct{ *rand.Rand }

func newDice(seed, stream uint64) dice { return dice{rand.New(rand.NewPCG(seed, stream))} }

func (d dice) chance(p float64) bool { return p >= 1 || p > 0 && d.Float64() < p }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }
