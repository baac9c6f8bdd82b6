package core

import (
	"math"

	"github.com/bcrb-net/bcrb/internal/store"
)

// horizonIfDue returns how far all members have come, if there may be anything to
// remove behind that.
func (c *Core) horizonIfDue() *store.Horizon {
	pruning := c.cfg.Store.Excess() > 0
	if !pruning && c.now.Sub(c.lastTrim) < trimEvery {
		return c.next.Horizon
	}
	c.lastTrim = c.now
	floor, end, _ := c.cfg.Store.LogBounds()
	h := &store.Horizon{Passed: end, Acked: make([]uint64, len(c.intakes))}
	for member := range c.intakes {
		if member != c.cfg.Self {
			h.Passed = min(h.Passed, c.cfg.Link(member).Passed)
		}
	}
	if !pruning && h.Passed <= floor {
		return nil
	}
	for sender := range h.Acked {
		h.Acked[sender] = math.MaxUint64
		for voter := range c.intakes {
			h.Acked[sender] = min(h.Acked[sender], c.machine.Acked(voter, sender))
		}
	}
	return h
}
