package store

import (
	"sync"

	"github.com/bcrb-net/bcrb/protocol"
)

// A cache holds every ciphertext that is not yet written, and the newest of those
// that are. Older ones are read from disk and do not come back in, so a reader of
// history cannot push out what the group is working on.
type cache struct {
	mu      sync.Mutex
	bySlot  map[protocol.Slot]*Held
	written []*Held // oldest first; only these may be evicted
	bytes   int     // in written
}

func (c *cache) get(slot protocol.Slot) *Held {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bySlot[slot]
}

func (c *cache) pin(held *Held) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bySlot == nil {
		c.bySlot = map[protocol.Slot]*Held{}
	}
	c.bySlot[held.slot] = held
}

func (c *cache) release(written []*Held) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, held := range written {
		c.written = append(c.written, held)
		c.bytes += len(held.Data)
	}
	for c.bytes > cacheSize || len(c.written) > cacheEntries {
		oldest := c.written[0]
		c.written[0], c.written = nil, c.written[1:]
		c.bytes -= len(oldest.Data)
		if c.bySlot[oldest.slot] == oldest { // repair may have replaced it
			delete(c.bySlot, oldest.slot)
		}
	}
}

func (c *cache) empty() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.bySlot, c.written, c.bytes = nil, nil, 0
}
