// Package pace decides how long to wait between one batch of ours and the next, and how much the publish
// queue may hold meanwhile. Waiting lets more messages share a batch, which saves work for every member. The
// package does no I/O, and callers pass the time.
package pace

import (
	"math"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// InFlight tracks our own batches from sealing to delivery. The sealer adds batches, the core reports their
// delivery, and the writer reads their times for metrics, so it is safe for concurrent use.
type InFlight struct {
	mu                sync.Mutex
	sealed, delivered uint64 // our last slot that was sealed, and our last that was delivered
	pacer             pacer
}

// NewInFlight returns a tracker that starts from the progress of our own batches.
func NewInFlight(members int, own protocol.Progress) *InFlight {
	return &InFlight{sealed: own.Proposed, delivered: own.Delivered, pacer: newPacer(members)}
}

// UnderWay returns how many of our batches are sealed and not yet delivered.
func (f *InFlight) UnderWay() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.underWay()
}

func (f *InFlight) underWay() uint64 { return f.sealed - min(f.delivered, f.sealed) }

// State returns how many of our batches are in flight, and how long a next batch of the given size should
// wait before it is sealed.
func (f *InFlight) State(now time.Time, size int) (underWay uint64, wait time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.underWay(), f.pacer.wait(now, f.underWay(), size)
}

// AddBatch records that we are sealing a batch whose messages take that many bytes. It returns the batch's
// slot number.
func (f *InFlight) AddBatch(now time.Time, bytes int) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sealed++
	f.pacer.onSealed(f.sealed, now, bytes)
	return f.sealed
}

// OnEnqueued records that a call has entered the publish queue.
func (f *InFlight) OnEnqueued(now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pacer.lastEnqueued = now
}

// QueueLimit returns how many bytes the publish queue may hold. That is as much of our data as the group
// would deliver in drainTime, at the rate last measured. The limit is zero while our oldest batch is overdue,
// so publishers end up blocking when there is no quorum.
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

// IsSending reports whether a peer is sending one batch after another. A peer that has just sent a single
// batch, as in a conversation, does not count.
func (f *InFlight) IsSending(member int, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	peer := &f.pacer.peers[member]
	return peer.steady && f.pacer.isActive(now, peer.lastInit)
}

// OnFrame updates the pacer with a frame from a peer's log. An INIT shows that the peer is sending, and an ECHO
// for one of our slots measures the round trip to it. The argument "ours" says whether the frame's slot has this
// member as its sender.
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

// OnNewLink records that a new stream has been opened on a peer's log.
func (f *InFlight) OnNewLink(member int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pacer.onNewLink(member)
}

// OnAwaitingBlock records that our batch in the given slot has committed in an ordered epoch, and now waits for a
// block.
func (f *InFlight) OnAwaitingBlock(slot uint64, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pacer.onAwaitingBlock(slot, now)
}

// OnDelivered records that our batch in the given slot has been delivered.
func (f *InFlight) OnDelivered(slot uint64, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.delivered = slot
	f.pacer.onDelivered(slot, now)
}

// SealedAt returns when one of our recent slots was sealed. It returns false if the slot is too old, or was
// sealed before this engine started.
func (f *InFlight) SealedAt(slot uint64) (time.Time, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pacer.sealedAt(slot)
}
