package core

import (
	"math"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
)

// A trimmer decides when the store is tidied, and up to where.
type trimmer struct{ last time.Time }

// lowWaterIfDue returns how far all members have come, if there may be anything to remove
// behind that. Between its rounds it returns the horizon that is waiting for a write.
func (t *trimmer) lowWaterIfDue(now time.Time, cfg Config, machine *protocol.Machine, waiting *store.LowWaterMark) *store.LowWaterMark {
	pruning := cfg.Store.Excess() > 0
	if !pruning && now.Sub(t.last) < trimEvery {
		return waiting
	}
	t.last = now
	floor, end, _ := cfg.Store.LogBounds()
	h := &store.LowWaterMark{Passed: end, Acked: make([]uint64, cfg.Members)}
	for member := range cfg.Members {
		if member != cfg.Self {
			h.Passed = min(h.Passed, cfg.Link(member).Passed)
		}
	}
	if !pruning && h.Passed <= floor {
		return nil
	}
	for sender := range h.Acked {
		h.Acked[sender] = math.MaxUint64
		for voter := range cfg.Members {
			h.Acked[sender] = min(h.Acked[sender], machine.Acked(voter, sender))
		}
	}
	return h
}
