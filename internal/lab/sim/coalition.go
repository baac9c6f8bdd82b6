package sim

import (
	"slices"

	"github.com/bcrb-net/bcrb/protocol"
)

// The faulty members act as one. They see all that is sent and each member's
// state, and their frames arrive at once. Whatever their roles, they vote for the
// batches that the weather favours, member by member, and hide their own ACKs
// until these can block nothing. That lets some correct members race ahead of
// others on votes that the others never get.

// offer makes a batch known to the coalition.
func (w *world) offer(b *batch) {
	slots := &w.offers[b.slot.Sender]
	for uint64(len(*slots)) < b.slot.Number {
		*slots = append(*slots, nil)
	}
	(*slots)[b.slot.Number-1] = append((*slots)[b.slot.Number-1], b)
}

// rivals returns the batches on offer for a slot.
func (w *world) rivals(s protocol.Slot) []*batch {
	if s.Sender < 0 || s.Sender >= w.size() || s.Number == 0 || s.Number > uint64(len(w.offers[s.Sender])) {
		return nil
	}
	return w.offers[s.Sender][s.Number-1]
}

// recent returns some batch from the last few slots of some sender, or nil.
func (w *world) recent() *batch {
	slots := pick(w.dice, w.offers...)
	if len(slots) == 0 {
		return nil
	}
	return pick(w.dice, pick(w.dice, slots[max(0, len(slots)-3):]...)...)
}

// nextSlot returns a faulty member's next slot, and whether anyone would read it.
func (w *world) nextSlot(member int) (protocol.Slot, bool) {
	s := protocol.Slot{Sender: member, Number: uint64(len(w.offers[member])) + 1}
	return s, slices.ContainsFunc(w.correct, func(p *peer) bool { return s.Number <= p.progress(member).Committed+w.window })
}

// conspire gives the coalition a moment with one member.
func (w *world) conspire(to *peer) {
	if len(w.adversaries) == 0 || !to.isCorrect() {
		return
	}
	pick(w.dice, w.adversaries...).move(to)
	sender := w.IntN(w.size())
	if w.chance(0.5) {
		sender = pick(w.dice, w.sky.talkers...)
	}
	w.back(to, sender)
}

// back helps a member with all of a sender's batches that it has room for.
func (w *world) back(to *peer, sender int) {
	favoured, at := w.sky.favoured[to.id][sender], to.progress(sender)
	last := min(at.Committed+w.window, uint64(len(w.offers[sender])))
	for number := at.Delivered + 1; number <= last; number++ {
		rivals := w.offers[sender][number-1]
		b := rivals[w.sky.version[to.id]%len(rivals)]
		for i, a := range w.adversaries {
			if number > at.Committed && a.member() == sender {
				w.prompt(i, to, protocol.Init, b)
			}
			if number > at.Committed && favoured {
				w.prompt(i, to, protocol.Echo, b)
				w.prompt(i, to, protocol.Ready, b)
			}
			if number <= at.Committed && w.sky.generous {
				w.prompt(i, to, protocol.Ack, b)
			}
		}
	}
}

// prompt has an adversary say something, unless it has been asked to before.
func (w *world) prompt(adversary int, to *peer, kind protocol.Kind, b *batch) {
	if b.told == nil {
		b.told = make([]uint8, len(w.adversaries)*w.size())
	}
	if told := &b.told[adversary*w.size()+to.id]; *told&(1<<kind) == 0 {
		*told |= 1 << kind
		w.adversaries[adversary].say(to, kind, b)
	}
}

// eavesdrop tells the adversaries of each batch the moment that they can read it.
func (w *world) eavesdrop() {
	for _, b := range w.readable {
		w.note(b.slot, "the coalition can read %v %v", b.slot, b)
		for _, a := range w.adversaries {
			a.decrypted(b)
		}
	}
	w.readable = w.readable[:0]
}

// answerRepairs lets an adversary answer a member's requests.
func (w *world) answerRepairs(to *replica) {
	if len(w.adversaries) == 0 {
		return
	}
	a := pick(w.dice, w.adversaries...)
	for _, want := range slices.Collect(to.machine.Wants()) {
		a.serve(to, want)
	}
}

// An adversary is one faulty member.
type adversary interface {
	member() int
	// compose returns the rival batches for its next slot.
	compose(s protocol.Slot) []*batch
	// say is the coalition's wish that it send a member a frame.
	say(to *peer, kind protocol.Kind, b *batch)
	// move lets it do something unasked.
	move(to *peer)
	// decrypted tells it that the coalition can now read b.
	decrypted(b *batch)
	// serve lets it answer a request for repair.
	serve(to *replica, want protocol.Want)
	// reconnect tells it that a member resumes its log, perhaps further back.
	reconnect(to *peer)
}

// An accomplice does what the coalition wishes and no more. The other adversaries
// embed it.
type accomplice struct {
	w  *world
	id int
}

func (a accomplice) member() int    { return a.id }
func (accomplice) move(*peer)       {}
func (accomplice) decrypted(*batch) {}
func (accomplice) reconnect(*peer)  {}

func (a accomplice) compose(s protocol.Slot) []*batch { return []*batch{a.w.seal(s, sound)} }

func (a accomplice) say(to *peer, kind protocol.Kind, b *batch) {
	e := entry{kind: kind, slot: b.slot, batch: b}
	if kind == protocol.Ack {
		e.share = new(a.w.cipher.share(a.id, b))
	}
	a.send(to, e)
}

func (a accomplice) serve(to *replica, want protocol.Want) {
	if b := a.w.batches[want.Digest]; a.w.sky.favoured[to.id][want.Slot.Sender] {
		answer{to, want.Slot, b, b}.deliver(a.id)
	}
}

// send appends to the log that one member is shown, and has it read at once.
func (a accomplice) send(to *peer, e entry) {
	l := to.follows[a.id]
	l.entries = append(l.entries, e)
	if !a.w.sky.stalled[to.id][a.id] {
		to.follow(a.id, len(l.entries))
	}
}
