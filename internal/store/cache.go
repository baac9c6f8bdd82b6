package store

import (
	"sync"

	"github.com/bcrb-net/bcrb/protocol"
)

// A cache holds every ciphertext that is not yet written to disk, and the newest of those that are. Older
// ciphertexts are read from disk and are not cached again, so a reader of old history cannot evict what the
// group is working on.
type cache struct {
	mu             sync.Mutex
	bySlot         map[protocol.Slot]*Held
	written        []*Held // oldest first; only these may be evicted
	bytes          int     // total size of written
	deliveredBytes int     // the part of bytes that is in delivered batches
	offeredBytes   int     // memory used by plaintexts that wait for their first reader
	// followed means that some reader is keeping up with the deliveries, so that plaintexts are worth
	// keeping. It is set when a reader asks for a cached batch, and cleared when a plaintext is evicted
	// unread.
	followed bool
}

func (c *cache) get(slot protocol.Slot) *Held {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bySlot[slot]
}

func (c *cache) offerPlaintext(slot protocol.Slot, plaintext []byte) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	held := c.bySlot[slot]
	if held == nil || !c.followed || held.plaintext != nil || c.offeredBytes+cap(plaintext) > plaintextCacheSize {
		return false
	}
	held.plaintext = plaintext
	c.offeredBytes += cap(plaintext)
	return true
}

func (c *cache) takePlaintext(slot protocol.Slot) (plaintext []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if held := c.bySlot[slot]; held != nil {
		plaintext, held.plaintext, c.followed = held.plaintext, nil, true
		c.offeredBytes -= cap(plaintext)
	}
	return plaintext
}

func (c *cache) pin(held *Held) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bySlot == nil {
		c.bySlot = map[protocol.Slot]*Held{}
	}
	c.bySlot[held.Slot] = held
}

// release is called after a write. It makes the written ciphertexts evictable, and evicts the oldest while the
// cache is too large. Delivered ciphertexts have a lower limit of their own, because only the readers that this
// write wakes still need them. Keeping few of them makes the heap small enough to stay in the processor's
// caches.
func (c *cache) release(written []*Held, deliveries []Delivery) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, held := range written {
		c.written = append(c.written, held)
		c.bytes += len(held.Data)
	}
	fresh := 0
	for _, d := range deliveries {
		if held := c.bySlot[d.Slot]; held != nil {
			held.delivered = true
			fresh += len(held.Data)
		}
	}
	c.deliveredBytes += fresh
	keep := fresh + deliveredCacheSize
	for c.bytes > cacheSize || len(c.written) > cacheEntries || c.deliveredBytes > keep && c.written[0].delivered {
		oldest := c.written[0]
		c.written[0], c.written = nil, c.written[1:]
		c.bytes -= len(oldest.Data)
		c.followed = c.followed && oldest.plaintext == nil
		c.offeredBytes -= cap(oldest.plaintext)
		if oldest.delivered {
			c.deliveredBytes -= len(oldest.Data)
		}
		if c.bySlot[oldest.Slot] == oldest { // the slot may have got another ciphertext by repair
			delete(c.bySlot, oldest.Slot)
		}
	}
}

func (c *cache) empty() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.bySlot, c.written, c.bytes, c.deliveredBytes, c.offeredBytes = nil, nil, 0, 0, 0
}
