package sim

import (
	"math"
	"slices"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/protocol"
)

// The coalition is all faulty people, members or not. It sees all that is sent and each node's
// state, tells each node what it likes, and is heard at once. It cannot forge a signature or a
// share of a correct member.
//
// Whatever their roles, its members vote for chosen batches at chosen nodes, and hide their own
// ACKs until these can block nothing. That lets some correct members race ahead on votes that
// the others never get.
type coalition struct {
	w *world
	strategy
	readable []*batch               // what it can read since its last look
	told     map[[2]int]*sentNotice // by liar and recipient
}

// A conduct is how the coalition deals with one node in one matter.
type conduct uint8

const (
	silent  conduct = iota
	helpful         // it says what brings that node furthest, whatever it tells the others
	lying
)

// A strategy lasts for one phase.
type strategy struct {
	active      bool              // it takes part in the epochs' streams
	favoured    [check.People]set // by recipient: the authors whose batches it votes for
	version     [check.People]int // and which of a slot's rivals
	givesShares bool              // it hands out its shares
	frontRuns   bool              // whatever its members' roles

	statements, notices [check.People]conduct // by recipient
	lists               conduct
	deals, signs        bool // in ceremonies
	hoards              bool // its confirmations, until a rival has an approval certificate
	asks                bool // for the renewal
	truthful            bool // it says only which epoch it has started
}

// A target is what the coalition has told one replica.
type target struct {
	lies      []*[]protocol.Frame // by member: the log that a faulty one shows
	sentKinds []uint8             // by batch: a bit for each kind of frame
}

func newTarget(e *epoch) (t target) {
	for range e.size() {
		t.lies = append(t.lies, new([]protocol.Frame))
	}
	return t
}

// liar returns the adversary that plays a member, or nil.
func (e *epoch) liar(member int) adversary {
	if i := slices.IndexFunc(e.liars, func(a adversary) bool { return a.member() == member }); i >= 0 {
		return e.liars[i]
	}
	return nil
}

// offer makes a batch known to the coalition.
func (e *epoch) offer(b *batch) {
	slots := &e.offers[b.slot.Sender]
	for uint64(len(*slots)) < b.slot.Number {
		*slots = append(*slots, nil)
	}
	(*slots)[b.slot.Number-1] = append((*slots)[b.slot.Number-1], b)
}

// nextSlot returns a faulty member's next slot, and whether anyone would read it.
func (c *coalition) nextSlot(e *epoch, member int) (protocol.Slot, bool) {
	s := protocol.Slot{Sender: member, Number: uint64(len(e.offers[member])) + 1}
	return s, slices.ContainsFunc(e.replicas, func(r *replica) bool { return r != nil && s.Number <= r.progress(member).Committed+c.w.window })
}

// compose has a faulty member fill its next slot, and reports whether it did.
func (c *coalition) compose(e *epoch, a adversary) bool {
	s, room := c.nextSlot(e, a.member())
	if !room {
		return false
	}
	rivals := a.compose(s)
	for _, b := range rivals {
		e.offer(b)
	}
	return len(rivals) > 0
}

// visit gives the coalition a moment with one replica, to help it with those senders' batches.
func (c *coalition) visit(to *replica, senders ...int) {
	if !c.active || len(to.in.liars) == 0 || !to.isCorrect() || !to.active() {
		return
	}
	pick(c.w.rng, to.in.liars...).move(to)
	for _, sender := range senders {
		c.voteFor(to, sender)
	}
	c.mirror(to)
	c.flush(to)
}

// flush has a replica read all that the coalition has added to its logs.
func (c *coalition) flush(to *replica) {
	for _, a := range to.in.liars {
		to.follow(a.member(), math.MaxInt32)
	}
}

// voteFor helps a replica with all of a sender's batches that it has room for.
func (c *coalition) voteFor(to *replica, sender int) {
	offers, at := to.in.offers[sender], to.progress(sender)
	favoured := c.favoured[to.node.id].Has(to.in.people[sender])
	for number := at.Delivered + 1; number <= min(at.Committed+c.w.window, uint64(len(offers))); number++ {
		rivals := offers[number-1]
		b := rivals[c.version[to.node.id]%len(rivals)]
		if number <= at.Committed {
			if c.givesShares {
				c.sendOnce(to, protocol.Ack, to.holding(b.slot))
			}
			continue
		}
		c.sendOnce(to, protocol.Init, b)
		if favoured {
			c.sendOnce(to, protocol.Echo, b)
			c.sendOnce(to, protocol.Ready, b)
		}
	}
}

// sendOnce asks all faulty members to say one thing, unless they have been asked before.
func (c *coalition) sendOnce(to *replica, kind protocol.Kind, b *batch) {
	for len(to.sentKinds) <= b.number {
		to.sentKinds = append(to.sentKinds, 0)
	}
	if to.sentKinds[b.number]&(1<<kind) != 0 {
		return
	}
	to.sentKinds[b.number] |= 1 << kind
	for _, a := range to.in.liars {
		if kind != protocol.Init || a.member() == b.slot.Sender {
			a.say(to, kind, b)
		}
	}
}

// answerReadable lets front-runners answer each correct member's batch the moment that they can read it.
func (c *coalition) answerReadable() {
	for _, b := range c.readable {
		c.w.detail(b, "the coalition can read %v", b)
		for _, a := range b.in.liars {
			if _, eager := a.(frontRun); c.active && !c.w.faulty.Has(b.Author) && (eager || c.frontRuns) {
				c.frontRun(a.member(), b)
			}
		}
	}
	c.readable = c.readable[:0]
}

// frontRun seals an answer, cuts the member that lags most off from the question's author, and
// has the coalition rush the answer to everyone.
func (c *coalition) frontRun(liar int, question *batch) {
	w, e, sender := c.w, question.in, question.slot.Sender
	active := slices.DeleteFunc(slices.Clone(e.replicas), func(r *replica) bool { return r == nil || !r.active() })
	s, room := c.nextSlot(e, liar)
	if !room || len(active) == 0 {
		return
	}
	victim := slices.MinFunc(active, func(p, q *replica) int {
		return int(p.progress(sender).Committed) - int(q.progress(sender).Committed)
	})
	if victim.progress(sender).Delivered >= question.Slot {
		return
	}
	w.count(countFrontRuns)
	b := baseAdversary{w, e, liar}.seal(s, wellFormed)
	b.answers = question
	e.offer(b)
	w.detail(b, "%d races %v, its answer to %v, to %d", b.Author, b, question, victim.node.id)
	w.faults.stalled[logs][victim.node.id] |= only(question.Author)
	c.favoured[victim.node.id] &^= only(question.Author)
	for _, to := range active {
		c.favoured[to.node.id] |= only(b.Author)
		c.voteFor(to, liar)
		c.flush(to)
	}
}
