package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"unicode/utf8"

	"github.com/bcrb-net/bcrb/node"
)

// saveEvery is the most messages that are applied between two saves, so that a crash during a flood loses
// little work.
const saveEvery = 10_000

// A Map is one member's replica. It is safe for concurrent use.
type Map struct {
	node *node.Node
	path string

	mu      sync.Mutex
	state   state
	applied chan struct{} // closed and replaced whenever state.Index grows
}

// Load returns the replica that is saved at path, or an empty one. The replica changes only while Follow
// runs.
func Load(n *node.Node, path string) (*Map, error) {
	s, err := loadState(path, n)
	if err != nil {
		return nil, err
	}
	return &Map{node: n, path: path, state: s, applied: make(chan struct{})}, nil
}

// Follow applies the messages after the saved index, then new ones as they
// come, until ctx ends, the node stops or this member has left the group.
func (m *Map) Follow(ctx context.Context) error {
	// Only Follow writes m.state, so Follow may read m.state without the lock.
	for message, err := range m.node.Messages(ctx, m.state.Index+1) {
		if errors.Is(err, node.ErrLeft) {
			return nil // this member has been removed, so the map will not change again
		} else if err != nil {
			return err
		}
		m.mu.Lock()
		m.state.apply(message)
		close(m.applied)
		m.applied = make(chan struct{})
		m.mu.Unlock()

		if message.Index >= m.node.Delivered() || message.Index%saveEvery == 0 {
			if err := saveState(m.path, m.state); err != nil {
				return err
			}
		}
	}
	return nil
}

// Sync waits until the map reflects all that its node has delivered so far.
func (m *Map) Sync(ctx context.Context) error {
	target := m.node.Delivered()
	for {
		m.mu.Lock()
		index, applied := m.state.Index, m.applied
		m.mu.Unlock()
		if index >= target {
			return nil
		}
		select {
		case <-applied:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// All returns a copy of the map.
func (m *Map) All() map[string]string {
	m.mu.Lock()
	defer m.mu.Unlock()
	all := make(map[string]string)
	for key, r := range m.state.Registers {
		if value := r.winner().Value; value != nil {
			all[key] = *value
		}
	}
	return all
}

// Set writes a value, and returns once this replica has applied the write.
func (m *Map) Set(ctx context.Context, key, value string) error { return m.write(ctx, key, &value) }

// Delete removes a key, and returns once this replica has applied the write.
func (m *Map) Delete(ctx context.Context, key string) error { return m.write(ctx, key, nil) }

func (m *Map) write(ctx context.Context, key string, value *string) error {
	if !utf8.ValidString(key) || value != nil && !utf8.ValidString(*value) {
		return errors.New("keys and values must be UTF-8")
	}
	if len(key) > maxKey {
		return fmt.Errorf("the key has %d bytes, and the limit is %d", len(key), maxKey)
	}
	if err := m.Sync(ctx); err != nil {
		return err
	}
	m.mu.Lock()
	w := m.state.Registers[key].overwrite(key, value)
	m.mu.Unlock()
	payload, err := json.Marshal(w)
	if err != nil {
		return err
	}
	seq, err := m.node.Publish(ctx, payload)
	if err != nil {
		return err
	}
	if err := m.node.AwaitDelivery(ctx, seq); err != nil {
		return err
	}
	return m.Sync(ctx)
}
