// Package lend lets many readers of the history share decrypted batches, within one memory budget.
//
// Each reader has a [Loan], through which it borrows the plaintext of the batch that it is reading. A reader
// holds the plaintext only while it encodes messages, and never while it waits for its client. During that
// wait the [Cache] may drop the plaintext, and the loan then loads it again. So a stalled reader keeps no
// plaintext in memory.
package lend

import (
	"container/list"
	"context"
	"sync"
)

// A queue is a class of readers that take turns to load batches. Each queue runs one load at a time, which
// limits the memory used for loading. There are several queues so that, for example, many slow readers cannot
// delay the fast ones.
type queue int

const (
	newReaders  queue = iota // readers that have written nothing yet
	fastReaders              // readers whose client accepted the last write within fastWrite
	slowReaders
	smallBatches // loads of small batches, for any reader
	queues
)

// A Cache holds the plaintexts of the batches that are being read. When it is over its budget, it drops the
// plaintext that was used least recently.
type Cache struct {
	budget    int
	loadSlots [queues]chan struct{}

	mu      sync.Mutex
	entries map[uint64]*entry
	loaded  list.List // of *entry, the most recently used first
	size    int       // total bytes of the loaded plaintexts
}

// An entry is a batch for which at least one loan is open.
type entry struct {
	key     uint64
	loading sync.Mutex // held while loading, so that two queues do not both load it

	// Guarded by the cache's mutex.
	loans     int
	plaintext []byte
	element   *list.Element // in Cache.loaded; nil unless the plaintext is loaded

	isTextMu sync.Mutex
	isText   map[int]bool // for large payloads, by their offset
}

// NewCache returns a cache that keeps up to budget bytes.
func NewCache(budget int) *Cache {
	c := &Cache{budget: budget, entries: map[uint64]*entry{}}
	for q := range c.loadSlots {
		c.loadSlots[q] = make(chan struct{}, 1)
	}
	return c
}

func (c *Cache) open(key uint64) *entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entries[key]
	if e == nil {
		e = &entry{key: key}
		c.entries[key] = e
	}
	e.loans++
	return e
}

func (c *Cache) close(e *entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.loans--; e.loans == 0 {
		c.drop(e)
		delete(c.entries, e.key)
	}
}

func (c *Cache) drop(e *entry) {
	if e.element != nil {
		c.loaded.Remove(e.element)
		c.size -= cap(e.plaintext)
		e.plaintext, e.element = nil, nil
	}
}

// lookUp returns nil if the plaintext has to be loaded.
func (c *Cache) lookUp(e *entry) []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e.element != nil {
		c.loaded.MoveToFront(e.element)
	}
	return e.plaintext
}

func (c *Cache) get(ctx context.Context, e *entry, q queue, load func() ([]byte, error)) ([]byte, error) {
	if plaintext := c.lookUp(e); plaintext != nil {
		return plaintext, nil
	}
	select {
	case c.loadSlots[q] <- struct{}{}:
		defer func() { <-c.loadSlots[q] }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	e.loading.Lock()
	defer e.loading.Unlock()
	if plaintext := c.lookUp(e); plaintext != nil {
		return plaintext, nil
	}
	plaintext, err := load()
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	e.plaintext, e.element = plaintext, c.loaded.PushFront(e)
	for c.size += cap(plaintext); c.size > c.budget; {
		c.drop(c.loaded.Back().Value.(*entry))
	}
	return plaintext, nil
}
