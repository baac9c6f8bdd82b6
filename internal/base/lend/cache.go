// Package lend lets many readers share the plaintexts of batches under one memory budget.
//
// A reader has a [Loan] for the batch that it is in. It holds the plaintext only while it
// computes, and never while it waits for its client. The [Cache] may then drop the
// plaintext, and the loan loads it again. So a stalled reader costs no plaintext at all.
package lend

import (
	"container/list"
	"context"
	"sync"
)

// A queue orders the loads of one kind of reader. Each runs one load at a time, which bounds
// the memory of the loads, and keeps a crowd of one kind from delaying the others.
type queue int

const (
	newReaders  queue = iota // they have written nothing yet
	fastReaders              // their client took the last write promptly
	slowReaders
	smallBatches // whoever reads them
	queues
)

// A Cache holds the plaintexts that readers are in the middle of. Over its budget, it drops
// the one that was used least recently.
type Cache struct {
	budget    int
	loadSlots [queues]chan struct{}

	mu      sync.Mutex
	entries map[uint64]*entry
	loaded  list.List // of *entry, the most recently used first
	size    int       // of those
}

// An entry is a batch that at least one loan is open for.
type entry struct {
	key     uint64
	loading sync.Mutex // so that readers in different queues load it once

	// Guarded by the cache's mutex.
	loans     int
	plaintext []byte
	element   *list.Element // nil unless it is loaded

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
