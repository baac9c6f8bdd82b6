package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// pending holds the effects and the next write: what the core has decided but not yet given to the driver. The
// core and its log readers share it. Its methods hold and blame also tell the admission, which limits each
// sender's rate, so that it learns of every ciphertext and every equivocation.
type pending struct {
	now  time.Time // the time that the driver last passed
	out  *Effects
	next *Write

	store       Store
	admission   admission
	spoolPolicy *spoolPolicy // shared with the sealer
}

// hold adds a ciphertext to the next write, so that it reaches the disk together with the frames that depend
// on it. It also charges the ciphertext to its sender.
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

// A Write holds everything that one or more turns have changed. It reaches the disk whole or not at all.
// Nobody may see its frames or statements before it is synced.
//
// If the write is Unsynced, the driver must not report the write's cursors to the peers, because a peer may
// delete the frames that we report as stored. The next write repeats those cursors.
type Write struct {
	store.Write
	LowWaterMark *store.LowWaterMark // if set, tidy the store up to it after the write

	bytes, frames int // bytes of ciphertext held, and frames read from the peers' logs
	queuedCalls   int // publish calls in the entries of Queued
	overdue       bool
	needsSync     bool // the previous write was Unsynced
}

func newWrite() *Write {
	return &Write{Write: store.Write{Cursors: map[int]streams.Cursor{}, Marks: map[int]streams.Mark{}}}
}

// HasChanges reports whether there is anything to commit. It does not test every field, because a change to
// any of the others always comes with an entry in Records.
func (w *Write) HasChanges() bool {
	return len(w.Records) > 0 || len(w.Statements) > 0 || len(w.Marks) > 0 || len(w.Spooled) > 0 || w.hasOwn() || w.needsSync
}

// hasOwn reports whether the write holds messages of ours. Publishing callers may be waiting for such a
// write.
func (w *Write) hasOwn() bool { return len(w.Queued) > 0 || len(w.Sealed) > 0 }

// onlyDelivers reports whether the write has deliveries, and nothing that a peer or a publisher will rely on.
// Readers need not wait for such a write to be synced.
//
// This is safe because queueing a slot always produces a frame, an ACK or a SHARE, and this write has no frames. So
// each batch that it delivers was queued by an earlier, synced write, which fixed the batch's index. If a power cut
// undoes this write, we read the decryption shares again from the peers' logs, and deliver the same batches in
// the same order. The peers keep those frames until we report that we have them on disk.
func (w *Write) onlyDelivers() bool {
	return len(w.Deliveries) > 0 && len(w.Frames) == 0 && len(w.Statements) == 0 && !w.hasOwn() && !w.due()
}

func (w *Write) full() bool { return w.bytes >= maxUnwrittenBytes || w.frames >= maxUnwrittenFrames }

// due reports whether the write should be made even if it has no frame to send and no message to deliver.
func (w *Write) due() bool { return w.overdue || w.full() || w.LowWaterMark != nil }
