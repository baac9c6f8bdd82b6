package engine

import (
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/protocol"
)

// A flight is our own batches between sealing and delivery. The sealer adds to it, the
// loop takes from it, and the writer times it.
type flight struct {
	landed task.Signal

	mu                sync.Mutex
	sealed, delivered uint64 // our slots
	pacer             pacer
}

func newFlight(members int, own protocol.Progress) *flight {
	return &flight{landed: task.NewSignal(), sealed: own.Proposed, delivered: own.Delivered, pacer: newPacer(members)}
}

// state returns how many batches are under way, and how long the next should wait.
func (f *flight) state(now time.Time, weight int) (underWay uint64, wait time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	underWay = f.sealed - min(f.delivered, f.sealed)
	return underWay, f.pacer.wait(now, underWay, weight)
}

// launch returns the number of our next slot.
func (f *flight) launch(now time.Time) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sealed++
	f.pacer.onSealed(f.sealed, now)
	return f.sealed
}

// steady reports whether a batch sealed now follows closely on our last.
func (f *flight) steady(now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pacer.isActive(now, f.pacer.lastSealed)
}

// isSending reports whether a peer is sending one batch after another. One that has
// just had its turn in a conversation is not.
func (f *flight) isSending(member int, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	peer := &f.pacer.peers[member]
	return peer.steady && f.pacer.isActive(now, peer.lastInit)
}

// onFrame takes what a peer's frame tells of the group's pace.
func (f *flight) onFrame(member int, frame protocol.Frame, ours bool) {
	if frame.Kind != protocol.Init && (frame.Kind != protocol.Echo || !ours) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if frame.Kind == protocol.Init {
		f.pacer.onInit(member, time.Now())
	} else {
		f.pacer.onEcho(member, frame.Slot.Number, time.Now())
	}
}

func (f *flight) onNewLink(member int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.pacer.onNewLink(member)
}

func (f *flight) onDelivered(slot uint64) {
	f.mu.Lock()
	f.delivered = slot
	f.pacer.onDelivered(slot, time.Now())
	f.mu.Unlock()
	f.landed.Raise()
}

// sealedAt returns when a recent slot of ours was sealed, if that was in this run.
func (f *flight) sealedAt(slot uint64) (time.Time, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pacer.sealedAt(slot)
}
