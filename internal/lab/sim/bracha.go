package sim

import (
	"slices"

	"github.com/bcrb-net/bcrb/protocol"
)

// bracha is the baseline: Bracha's reliable broadcast in the clear, delivered in
// each sender's order. Every frame carries the batch, so it needs no repair, and
// it never crashes.
//
// Under listBracha a batch also lists its immediate causes, and waits for them, in
// the manner of Auvolat, Frey, Raynal and Taïani. A faulty sender lists none.
type bracha struct {
	*peer
	slots     map[protocol.Slot]*brachaSlot
	published uint64
	delivered []uint64 // by sender
	frontier  []*batch // shown since our last batch, and listed by nothing shown since
}

type brachaSlot struct {
	echoes, readies []*batch // by voter
	decided         *batch
}

func newBracha(p *peer) *bracha {
	return &bracha{peer: p, slots: map[protocol.Slot]*brachaSlot{}, delivered: make([]uint64, p.w.size())}
}

func (*bracha) chores()      {}
func (*bracha) finish() bool { return false }

func (b *bracha) progress(sender int) protocol.Progress {
	return protocol.Progress{Committed: b.delivered[sender], Delivered: b.delivered[sender]}
}

func (b *bracha) publish() bool {
	if b.published >= b.delivered[b.id]+b.w.window {
		return false
	}
	b.published++
	own := b.compose(protocol.Slot{Sender: b.id, Number: b.published})
	if b.w.rules == listBracha {
		own.list, b.frontier = b.frontier, nil
	}
	b.accept(own)
	b.say(protocol.Init, own)
	return true
}

func (b *bracha) say(kind protocol.Kind, about *batch) {
	e := entry{kind: kind, slot: about.slot, batch: about}
	b.send(e)
	b.read(b.id, e)
}

func (b *bracha) read(from int, e entry) bool {
	n, f := b.w.size(), b.w.tolerated()
	s := b.slots[e.slot]
	if s == nil {
		s = &brachaSlot{echoes: make([]*batch, n), readies: make([]*batch, n)}
		b.slots[e.slot] = s
	}
	switch {
	case e.kind == protocol.Init && s.echoes[b.id] == nil:
		b.say(protocol.Echo, e.batch)
	case e.kind == protocol.Echo && s.echoes[from] == nil:
		s.echoes[from] = e.batch
	case e.kind == protocol.Ready && s.readies[from] == nil:
		s.readies[from] = e.batch
	}
	if s.readies[b.id] == nil && (2*votes(s.echoes, e.batch) > n+f || votes(s.readies, e.batch) > f) {
		b.say(protocol.Ready, e.batch)
	}
	if s.decided == nil && votes(s.readies, e.batch) > 2*f {
		s.decided = e.batch
	}
	return true
}

func votes(cast []*batch, b *batch) (count int) {
	for _, vote := range cast {
		if vote == b {
			count++
		}
	}
	return count
}

func (b *bracha) settle() {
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
		b.show(s.decided, s.decided.text)
		sender = -1 // that may have freed anyone's next batch
	}
}

func (b *bracha) lacks(cause *batch) bool { return b.delivered[cause.slot.Sender] < cause.slot.Number }
