package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A pending is what the parts of the core have decided and the driver does not have yet. It
// also keeps the accounts that every ciphertext and every fault must enter.
type pending struct {
	now  time.Time // as the driver last gave it
	out  *Effects
	next *Write

	store       Store
	admission   admission
	spoolPolicy *spoolPolicy // shared with the sealer
}

// hold keeps a ciphertext, which goes to disk with the frames that rest on it.
func (p *pending) hold(slot protocol.Slot, c keys.Ciphertext, spooled *store.Spooled) {
	if spooled != nil {
		p.next.Held = append(p.next.Held, p.store.HoldSpooled(spooled))
	} else {
		p.next.Held = append(p.next.Held, p.store.Hold(slot, c))
	}
	p.spoolPolicy.count(p.now, c)
	p.admission.OnCiphertext(p.now, slot, len(c.Data))
	p.next.bytes += len(c.Data)
}

func (p *pending) blame(member int, fault protocol.Fault, slot protocol.Slot) {
	p.out.Blamed = append(p.out.Blamed, Blame{member, fault, slot})
	if fault == protocol.Equivocation {
		p.admission.Equivocated(member)
	}
}

// A Write is all that some turns have changed. It goes to disk whole or not at all. Nobody
// may see its frames or statements before it is synced. If it is Unsynced, no peer may be told of its
// cursors either: the next write has them again.
type Write struct {
	store.Write
	LowWaterMark *store.LowWaterMark // if set, tidy the store afterwards

	bytes, frames int // of the ciphertexts held, and of the peers' logs read
	queuedCalls   int // in the entries of Queued
	overdue       bool
	needsSync     bool // the write before this one was Unsynced
}

func newWrite() *Write {
	return &Write{Write: store.Write{Cursors: map[int]streams.Cursor{}, Marks: map[int]streams.Mark{}}}
}

// HasChanges reports whether there is anything to commit. Any change not named here comes with a record.
func (w *Write) HasChanges() bool {
	return len(w.Records) > 0 || len(w.Statements) > 0 || len(w.Marks) > 0 || len(w.Spooled) > 0 || w.hasOwn() || w.needsSync
}

// hasOwn reports whether the write has messages of ours, for which callers may be waiting.
func (w *Write) hasOwn() bool { return len(w.Queued) > 0 || len(w.Sealed) > 0 }

// onlyDelivers reports whether the write has deliveries, and nothing that anyone else will rely on.
//
// Readers need not wait for the sync of such a write. A commit always comes with an ACK, so each of
// these batches was committed by an earlier, synced write, which fixed its index. If a power cut undoes
// this write, we read the shares again from the peers' logs, and deliver the same batches in the
// same order. The peers keep those frames until we report that we have them on disk.
func (w *Write) onlyDelivers() bool {
	return len(w.Deliveries) > 0 && len(w.Frames) == 0 && len(w.Statements) == 0 && !w.hasOwn() && !w.due()
}

func (w *Write) full() bool { return w.bytes >= maxUnwrittenBytes || w.frames >= maxUnwrittenFrames }

// due reports whether to write even though nothing is waiting to be sent or shown.
func (w *Write) due() bool { return w.overdue || w.full() || w.LowWaterMark != nil }
