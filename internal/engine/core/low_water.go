package core

import (
	"math"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/protocol"
)

// A trimmer decides when to remove old log frames and history from the store, and up to which point.
type trimmer struct{ last time.Time }

// lowWaterIfDue returns the low-water mark, which says how much of our log all peers have on disk, and which
// slots all members have ACKed. It returns nil if nothing below the mark could be removed.
//
// Unless history is over its limit, a new mark is computed only once in trimEvery. In between, lowWaterIfDue
// returns its argument "waiting", which is the mark that is already set for the next write.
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
