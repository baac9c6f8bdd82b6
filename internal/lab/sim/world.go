package sim

import (
	"errors"
	"fmt"
	"math"
	"runtime/debug"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/protocol"
)

// A world is one run.
type world struct {
	scenario
	dice
	cipher  cipher
	checker *check.Checker
	sky     *weather

	peers       []*peer // correct, and then any twins
	correct     []*peer
	adversaries []adversary

	batches  map[protocol.Digest]*batch
	offers   [][][]*batch // by sender and slot: the rival batches that the coalition knows
	readable []*batch     // what it can read since the last step

	step   int
	counts Counts
	trace  *trace
}

func newWorld(s scenario, t *trace) *world {
	n := s.size()
	w := &world{
		scenario: s, dice: newDice(s.seed, 1), sky: fairWeather(n), trace: t,
		batches: map[protocol.Digest]*batch{}, offers: make([][][]*batch, n),
	}
	group := dealtGroup(n)
	w.cipher = standIn{group.Threshold()}
	if s.real {
		w.cipher = tdh2{group}
		w.counts[countReal]++
	}
	faulty := make([]bool, n)
	for member, r := range s.roles {
		faulty[member] = r != nil
	}
	w.checker = check.New(check.Config{
		Faulty: faulty, Threshold: group.Threshold(), Window: s.window, Cache: s.cache, Unordered: s.rules != bcrb,
	})
	for member, r := range s.roles {
		if r == nil {
			w.correct = append(w.correct, w.addPeer(member))
		}
	}
	for member, r := range s.roles {
		if r != nil {
			w.adversaries = append(w.adversaries, r.new(accomplice{w, member}))
		}
	}
	for _, reader := range w.peers {
		for _, author := range w.correct {
			if author != reader {
				reader.follows[author.id] = &author.own
			}
		}
	}
	return w
}

func (w *world) addPeer(id int) *peer {
	p := &peer{w: w, id: id, follows: make([]*log, w.size()), cursor: make([]int, w.size())}
	for from := range p.follows {
		p.follows[from] = new(log)
	}
	if w.rules == bcrb {
		p.engine = newReplica(p)
	} else {
		p.engine = newBracha(p)
	}
	w.peers = append(w.peers, p)
	return p
}

// play runs a few storms of a few phases each. Safety is checked all along, and
// progress in the calm after each storm.
func (w *world) play() {
	defer func() {
		if cause := recover(); cause != nil {
			w.checker.Failed(fmt.Errorf("panic: %v\n%s", cause, debug.Stack()))
		}
	}()
	for range 1 + w.IntN(3) {
		for range 1 + w.IntN(4) {
			w.phase()
			if w.sky.last {
				break
			}
		}
		w.heal()
	}
}

func (w *world) broken() bool { return w.checker.Violation() != nil }

// must ends the run at an error that nothing in the simulation can excuse.
func must(err error) {
	if err != nil {
		panic(err)
	}
}

func (w *world) setWeather(sky *weather) {
	w.sky = sky
	if !w.broken() {
		w.note(protocol.Slot{}, "%v", sky)
	}
}

func (w *world) phase() {
	w.setWeather(w.newWeather())
	for left := w.sky.steps; left > 0 && !w.broken(); left-- {
		w.step++
		if w.sky.batches > 0 && w.chance(w.sky.pace) && w.publish(pick(w.dice, w.sky.talkers...)) {
			w.sky.batches--
		}
		w.advance(pick(w.dice, w.peers...))
		w.eavesdrop()
	}
}

// advance gives one peer a moment. Reading gets a share that grows with the
// group, as the number of links does.
func (w *world) advance(p *peer) {
	switch n, roll := w.size(), w.IntN(2*w.size()+4); {
	case roll < 3:
		p.chores()
	case roll < 3+n/2:
		w.conspire(p)
	default:
		if from := w.IntN(n); !w.sky.stalled[p.id][from] {
			p.follow(from, 1+w.IntN(w.sky.burst))
		}
	}
}

func (w *world) publish(member int) (published bool) {
	for _, p := range w.peers {
		if p.id == member && p.publish() {
			published = true
		}
	}
	for _, a := range w.adversaries {
		if s, room := w.nextSlot(a.member()); room && s.Sender == member {
			for _, b := range a.compose(s) {
				w.offer(b)
				published = true
			}
		}
	}
	return published
}

// maxSweeps is far more than any calm needs; a run that reaches it is spinning.
const maxSweeps = 10_000

// heal restarts every correct member, opens the links between them and silences
// the coalition, until nothing moves even with repair.
func (w *world) heal() {
	w.setWeather(fairWeather(w.size()))
	repaired := false
	for sweeps := 0; !w.broken(); sweeps++ {
		switch {
		case sweeps == maxSweeps:
			w.checker.Failed(errors.New("the group never comes to rest"))
		case w.sweep():
			repaired = false
		case repaired:
			w.checker.Quiet()
			w.readable = nil
			return
		default:
			w.repairAll()
			repaired = true
		}
	}
}

// sweep lets each correct member read all that it can, and reports whether any moved.
func (w *world) sweep() (moved bool) {
	for _, p := range w.correct {
		w.step++
		for _, author := range w.correct {
			moved = p.follow(author.id, math.MaxInt32) || moved
		}
		moved = p.finish() || moved
	}
	return moved
}

func (w *world) repairAll() {
	for _, p := range w.correct {
		if r, ok := p.engine.(*replica); ok {
			r.ask(w.correct...)
		}
	}
	for _, p := range w.correct {
		if r, ok := p.engine.(*replica); ok && len(r.next.answers) > 0 {
			r.beginWrite()
			r.endWrite()
		}
	}
}
