package sim

import (
	"math"
	"slices"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/protocol"
)

// The coalition is all the faulty people together, whether or not they are members. It sees all that is sent
// and each node's state. It can tell each node what it likes, and is heard at once. It cannot forge a correct
// member's signature or share.
//
// Whatever their roles, its members send their votes for chosen batches only to chosen nodes. They send a node
// their ACK for a batch only once that node has committed the batch, because an earlier ACK would keep the node
// from counting their later votes. So some correct members commit batches early, with votes that the others
// never get.
type coalition struct {
	w *world
	strategy
	readable []*batch               // the batches that have become readable since answerReadable last ran
	told     map[[2]int]*sentNotice // by liar and recipient
}

// A conduct is how the coalition treats one node in one kind of traffic.
type conduct uint8

const (
	silent  conduct = iota
	helpful         // it says whatever helps that node to make progress, regardless of what it tells others
	lying
)

// A strategy is what the coalition does during one phase.
type strategy struct {
	active      bool              // it takes part in the epochs' streams
	favoured    [check.People]set // by recipient: the authors whose batches it votes for
	version     [check.People]int // by recipient: which of a slot's rival batches it offers
	givesShares bool              // it sends its decryption shares
	frontRuns   bool              // it front-runs, whatever its members' roles are

	statements, notices [check.People]conduct // by recipient
	lists               conduct
	deals, signs        bool // in ceremonies
	hoards              bool // it holds back its confirmations until a rival proposal has an approval certificate
	asks                bool // it asks for a renewal
	truthful            bool // it says only, and truthfully, which epoch it has started
}

// A target is what the coalition has told one replica.
type target struct {
	lies      []*[]protocol.Frame // by member: the log that a faulty one shows
	sentKinds []uint8             // by batch: a bit for each kind of frame that was sent
	mirrored  int                 // how many of the replica's bundles of statements it has answered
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

// nextSlot returns a faulty member's next slot, and whether that slot is within any replica's window.
func (c *coalition) nextSlot(e *epoch, member int) (protocol.Slot, bool) {
	s := protocol.Slot{Sender: member, Number: uint64(len(e.offers[member])) + 1}
	return s, slices.ContainsFunc(e.replicas, func(r *replica) bool { return r != nil && s.Number <= r.progress(member).Committed+c.w.window })
}

// compose makes a faulty member fill its next slot, and reports whether it did.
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

// visit lets the coalition act on one replica, and vote there for the batches of the given senders.
func (c *coalition) visit(to *replica, senders ...int) {
	if !c.active || len(to.in.liars) == 0 || !to.isCorrect() || !to.active() {
		return
	}
	pick(c.w.rng, to.in.liars...).move(to)
	for _, sender := range senders {
		c.voteFor(to, sender)
	}
	if to.in.Ordered {
		c.mirrorBlocks(to)
	} else {
		c.mirror(to)
	}
	c.flush(to)
}

// flush makes a replica read all that the coalition has added to its logs.
func (c *coalition) flush(to *replica) {
	for _, a := range to.in.liars {
		to.follow(a.member(), math.MaxInt32)
	}
}

// voteFor sends a replica the coalition's frames for all of a sender's batches that are within the replica's
// window.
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

// sendOnce asks all faulty members to send a replica one kind of frame for b, unless they have been asked
// before.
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

// answerReadable lets the front-runners answer each correct member's batch as soon as they can read it.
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

// frontRun makes the liar answer the batch question, and tries to get the answer delivered before the question.
// The victim is the member that has committed the fewest batches of the question's author. frontRun stalls the
// link from that author to the victim, and makes the coalition send the answer and its votes to everyone at
// once.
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
