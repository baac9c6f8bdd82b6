package sim

import (
	"fmt"

	"github.com/bcrb-net/bcrb/internal/lab/sim/check"
	"github.com/bcrb-net/bcrb/protocol"
)

// An entry is a frame in a log, together with the batch that it speaks of.
type entry struct {
	kind  protocol.Kind
	slot  protocol.Slot
	batch *batch
	share *protocol.Share // in an ACK
}

func (e entry) frame() protocol.Frame {
	if e.kind == protocol.Ack {
		return protocol.Frame{Kind: e.kind, Slot: e.slot, Share: *e.share}
	}
	return protocol.Frame{Kind: e.kind, Slot: e.slot, Digest: e.batch.digest}
}

func (e entry) String() string { return fmt.Sprintf("%v %v %v", e.kind, e.slot, e.batch) }

// A log is what one member has sent. A correct member has one, and a faulty
// member may have a different one for each reader.
type log struct{ entries []entry }

// An engine is a protocol as the schedule drives it.
type engine interface {
	// read takes the next entry of a member's log, unless it has to wait.
	read(from int, e entry) bool
	// settle follows each run of reads.
	settle()
	// publish seals a new batch, if the window has room.
	publish() bool
	// chores does some of the work that takes time: writing, opening, repair.
	chores()
	// finish does all such work but repair, and reports whether there was any.
	finish() bool
	// progress tells how far a sender has come here. It is zero during a crash.
	progress(sender int) protocol.Progress
}

// A peer follows the rules: it is a correct member, or one of a pair of twins.
type peer struct {
	engine
	w  *world
	id int

	own     log
	follows []*log // by author
	cursor  []int  // by author
	history []*batch
}

func (p *peer) isCorrect() bool { return p.w.roles[p.id] == nil }

// follow reads up to limit entries of a member's log, and reports whether it read any.
func (p *peer) follow(from, limit int) bool {
	start := p.cursor[from]
	for p.cursor[from] < min(len(p.follows[from].entries), start+limit) {
		e := p.follows[from].entries[p.cursor[from]]
		if !p.read(from, e) {
			break
		}
		p.cursor[from]++
		if p.w.trace != nil {
			p.w.note(e.slot, "%d reads %v from %d", p.id, e, from)
		}
	}
	if p.cursor[from] == start {
		return false
	}
	p.settle()
	return true
}

// compose seals a batch, which may depend on all that p has shown.
func (p *peer) compose(s protocol.Slot) *batch {
	b := p.w.seal(s, sound)
	b.seen = p.history
	if !p.isCorrect() {
		p.w.counts[countTwinBatches]++
	}
	return b
}

// send appends to our log, where everyone can see it.
func (p *peer) send(e entry) {
	w := p.w
	p.own.entries = append(p.own.entries, e)
	if w.trace != nil {
		w.note(e.slot, "%d sends %v", p.id, e)
	}
	if e.kind == protocol.Init {
		w.offer(e.batch)
	}
	switch {
	case !p.isCorrect():
	case w.rules != bcrb:
		if e.kind == protocol.Init {
			w.readable = append(w.readable, e.batch)
		}
	case e.kind == protocol.Init || e.kind == protocol.Echo:
		w.checker.Promoted(p.id, check.Place(e.slot))
	case e.kind == protocol.Ack && w.checker.Shared(p.id, e.batch.record):
		w.readable = append(w.readable, e.batch)
	}
}

// accept tells the user that a batch of ours is safe.
func (p *peer) accept(b *batch) {
	if p.isCorrect() {
		p.w.checker.Accepted(b.record)
	}
}

// show hands the user the text that b opened to, which is empty for garbage.
func (p *peer) show(b *batch, text string) {
	if !p.isCorrect() {
		return
	}
	if p.w.trace != nil {
		p.w.note(b.slot, "%d delivers %v as %q", p.id, b.slot, text)
	}
	if text == "" {
		p.w.counts[countGarbage]++
	} else {
		p.w.counts[countDelivered]++
	}
	p.history = append(p.history, b)
	p.w.checker.Delivered(p.id, check.Place(b.slot), text)
}

func (p *peer) blame(accused int, s protocol.Slot, fault protocol.Fault) {
	if p.isCorrect() {
		p.w.counts[countBlamed]++
		p.w.note(s, "%d blames %d over %v: %s", p.id, accused, s, fault)
		p.w.checker.Blamed(p.id, accused, check.Place(s), string(fault))
	}
}
