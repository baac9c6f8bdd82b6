package main

import (
	"context"
	"sync"
)

// direct hands each message straight to every member. What it costs is what
// the harness costs.
type direct struct {
	site
	mu sync.Mutex
}

func startDirect(_ context.Context, s site) (group, error) { return &direct{site: s}, nil }

func (d *direct) publish(_ context.Context, _ int, msgs [][]byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for member := range d.live() {
		for _, msg := range msgs {
			d.deliver(member, msg)
		}
	}
	return nil
}

func (*direct) close() error { return nil }
