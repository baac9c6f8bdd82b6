package engine

import (
	"math"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
)

// horizonIfDue returns how far all members have come, if there may be anything to
// remove behind that.
func (l *loop) horizonIfDue() *store.Horizon {
	pruning := l.store.Excess() > 0
	if !pruning && time.Since(l.lastTrim) < trimEvery {
		return l.next.horizon
	}
	l.lastTrim = time.Now()
	floor, end, _ := l.store.LogBounds()
	h := &store.Horizon{Passed: end, Acked: make([]uint64, len(l.intakes))}
	for member := range l.intakes {
		if member != l.ring.Self() {
			h.Passed = min(h.Passed, l.mesh.Link(member).Passed)
		}
	}
	if !pruning && h.Passed <= floor {
		return nil
	}
	for sender := range h.Acked {
		h.Acked[sender] = math.MaxUint64
		for voter := range l.intakes {
			h.Acked[sender] = min(h.Acked[sender], l.machine.Acked(voter, sender))
		}
	}
	return h
}
