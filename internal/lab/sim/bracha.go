package sim

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
)

// rules says which protocol the correct members run.
type rules int

const (
	bcrb rules = iota
	plainBracha
	listBracha
)

func (r rules) String() string { return [...]string{"bcrb", "Bracha", "Bracha with lists"}[r] }

// bracha is the baseline for the comparison: Bracha's reliable broadcast without encryption, delivered in
// each sender's order. Every frame carries the batch, so it needs no repair. Its nodes never crash.
//
// Under listBracha, a batch also lists its immediate causes and waits for them, in the manner of Auvolat,
// Frey, Raynal and Taïani. A faulty sender lists no causes.
type bracha struct {
	r         *replica
	slots     map[protocol.Slot]*brachaSlot
	published uint64
	delivered []uint64 // by sender
	frontier  []*batch // delivered since this member's last batch, and not listed by any batch delivered since
}

type brachaSlot struct {
	echoes, readies []*batch // by voter
	decided         *batch
}

func newBracha(r *replica) *bracha {
	return &bracha{r: r, slots: map[protocol.Slot]*brachaSlot{}, delivered: make([]uint64, r.in.size())}
}

func (b *bracha) progress(sender int) protocol.Progress {
	return protocol.Progress{Committed: b.delivered[sender], Delivered: b.delivered[sender]}
}

func (b *bracha) publish() bool {
	r := b.r
	if b.published >= b.delivered[r.self]+r.w.window {
		return false
	}
	b.published++
	own := r.seal(b.published, r.w.write(r.in, r.node.id, 1))
	if r.w.rules == listBracha {
		own.list, b.frontier = b.frontier, nil
	}
	r.accept(store.Queued{Seqs: store.Seqs{First: b.published, Last: b.published}, Plaintext: own.plaintext})
	b.say(protocol.Init, own)
	return true
}

func (b *bracha) say(kind protocol.Kind, about *batch) {
	f := protocol.Frame{Kind: kind, Slot: about.slot, Digest: about.Digest}
	b.r.send(f)
	b.take(b.r.self, f)
}

func (b *bracha) read(from int, frames ...protocol.Frame) {
	for _, f := range frames {
		b.take(from, f)
	}
	b.deliver()
}

func (b *bracha) take(from int, frame protocol.Frame) {
	n, f, self, about := b.r.in.size(), b.r.in.group.Faults(), b.r.self, b.r.w.batches[frame.Digest]
	s := b.slots[frame.Slot]
	if s == nil {
		s = &brachaSlot{echoes: make([]*batch, n), readies: make([]*batch, n)}
		b.slots[frame.Slot] = s
	}
	switch {
	case frame.Kind == protocol.Init && s.echoes[self] == nil:
		b.say(protocol.Echo, about)
	case frame.Kind == protocol.Echo && s.echoes[from] == nil:
		s.echoes[from] = about
	case frame.Kind == protocol.Ready && s.readies[from] == nil:
		s.readies[from] = about
	}
	if s.readies[self] == nil && (2*votes(s.echoes, about) > n+f || votes(s.readies, about) > f) {
		b.say(protocol.Ready, about)
	}
	if s.decided == nil && votes(s.readies, about) > 2*f {
		s.decided = about
	}
}

func votes(cast []*batch, b *batch) (count int) {
	for _, vote := range cast {
		if vote == b {
			count++
		}
	}
	return count
}

func (b *bracha) deliver() {
	for sender := 0; sender < len(b.delivered); sender++ {
		s := b.slots[protocol.Slot{Sender: sender, Number: b.delivered[sender] + 1}]
		if s == nil || s.decided == nil || slices.ContainsFunc(s.decided.list, b.lacks) {
			continue
		}
		b.frontier = slices.DeleteFunc(b.frontier, func(cause *batch) bool {
			return cause.slot.Sender == sender || slices.Contains(s.decided.list, cause)
		})
		b.frontier = append(b.frontier, s.decided)
		b.delivered[sender]++
		b.r.show(s.decided.slot, s.decided, s.decided.Messages)
		sender = -1 // start over, since this delivery may have unblocked any sender
	}
}

func (b *bracha) lacks(cause *batch) bool { return b.delivered[cause.slot.Sender] < cause.slot.Number }
