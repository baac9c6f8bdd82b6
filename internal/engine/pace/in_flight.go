// Package pace decides how soon each batch of ours follows the last. It has no I/O and is
// given the time.
package pace

import (
	"math"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A InFlight is our own batches between sealing and delivery. The sealer adds to it, the
// core takes from it, and the writer times it, so it is safe for concurrent use.
type InFlight struct {
	mu                sync.Mutex
	sealed, delivered uint64 // our slots
	pacer             pacer
}

// NewInFlight starts from how far our own batches have come.
func NewInFlight(members int, own protocol.Progress) *InFlight {
	return &InFlight{sealed: own.Proposed, delivered: own.Delivered, pacer: newPacer(members)}
}

// UnderWay returns how many of our batches are sealed and not delivered.
func (f *InFlight) UnderWay() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.underWay()
}

func (f *InFlight) underWay() uint64 { return f.sealed - min(f.delivered, f.sealed) }

// State returns how many batches are under way, and how long the next should wait.
func (f *InFlight) State(now time.Time, size int) (underWay uint64, wait time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.underWay(), f.pacer.wait(now, f.underWay(), size)
}

// AddBatch returns the number of our next slot, whose messages take that many bytes.
func (f *InFlight) AddBatch(now time.Time, bytes int) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sealed++
	f.pacer.onSealed(f.sealed, now, bytes)
	return f.sealed
}

// OnEnqueued tells that a call has gone into the publish queue.
func (f *InFlight) OnEnqueued(now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pacer.lastEnqueued = now
}

// QueueLimit returns how many bytes the publish queue may hold: what the group delivers of ours
// in drainTime, at the rate last seen. The limit is zero while our oldest batch is overdue, so
// callers come to block when there is no quorum.
func (f *InFlight) QueueLimit(now time.Time) int {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.underWay() > 0 {
		if sealed, known := f.pacer.sealedAt(f.delivered + 1); !known || now.Sub(sealed) > overdueAfter+2*f.pacer.deliveryTime {
			return 0
		}
	}
	return int(min(max(f.pacer.rate*drainTime.Seconds(), leastQueue), math.MaxInt32))
}

// IsOnlySender reports whether no other member has sent a batch lately.
func (f *InFlight) IsOnlySender(now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pacer.senders(now) == 1
}

// IsSending reports whether a peer is sending one batch after another. One that has
// just had its turn in a conversation is not.
func (f *InFlight) IsSending(member int, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	peer := &f.pacer.peers[member]
	return peer.steady && f.pacer.isActive(now, peer.lastInit)
}

// OnFrame takes what a peer's frame tells of the group's pace.
func (f *InFlight) OnFrame(member int, frame protocol.Frame, ours bool, now time.Time) {
	if frame.Kind != protocol.Init && (frame.Kind != protocol.Echo || !ours) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if frame.Kind == protocol.Init {
		f.pacer.onInit(member, now)
	} else {
		f.pacer.onEcho(member, frame.Slot.Number, now)
	}
}

// OnNewLink tells that a peer's log has a new stream.
func (f *InFlight) OnNewLink(member int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pacer.onNewLink(member)
}

// OnDelivered tells that a batch of ours is no longer under way.
func (f *InFlight) OnDelivered(slot uint64, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.delivered = slot
	f.pacer.onDelivered(slot, now)
}

// SealedAt returns when a recent slot of ours was sealed, if that was in this run.
func (f *InFlight) SealedAt(slot uint64) (time.Time, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pacer.sealedAt(slot)
}
