package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"sync"
	"unicode/utf8"

	"github.com/bcrb-net/bcrb/node"
)

// saveEvery bounds the work that a crash can lose while messages pour in.
const saveEvery = 10_000

// A write is the payload of one message.
type write struct {
	Key     string  `json:"key"`
	Value   *string `json:"value"`   // nil deletes
	Version uint64  `json:"version"` // one more than the version that it replaces
}

// An entry is the winning write of a key. A deletion stays as an entry, or a
// concurrent write that arrived after it would bring the key back.
type entry struct {
	Value   *string `json:"value"`
	Version uint64  `json:"version"`
	Writer  string  `json:"writer"`
	Seq     uint64  `json:"seq"`
}

// beats is a total order on writes, made only of what is the same at every
// member. That is why the maps converge whatever the order of arrival. A
// message's Index is local to one node, and must never take part.
func (e entry) beats(other entry) bool {
	return cmp.Or(
		cmp.Compare(e.Version, other.Version),
		cmp.Compare(e.Writer, other.Writer),
		cmp.Compare(e.Seq, other.Seq),
	) > 0
}

// A state is the result of the messages up to Index. They are saved together,
// so after a crash no message is skipped or applied twice.
type state struct {
	Group   string           `json:"group"`
	Index   uint64           `json:"index"`
	Entries map[string]entry `json:"entries"`
}

func (s *state) apply(m node.Message) {
	s.Index = m.Index
	var w write
	if json.Unmarshal(m.Data, &w) != nil || w.Version == 0 {
		return // not a write: every member gets the same bytes, and skips them too
	}
	if e := (entry{w.Value, w.Version, m.Name, m.Seq}); e.beats(s.Entries[w.Key]) {
		s.Entries[w.Key] = e
	}
}

// A Map is one member's replica. It is safe for concurrent use.
type Map struct {
	node *node.Node
	path string

	mu      sync.Mutex
	state   state
	applied chan struct{} // closed and replaced whenever state.Index grows
}

// Load returns the replica saved at path, or an empty one. It changes only
// while Follow runs.
func Load(n *node.Node, path string) (*Map, error) {
	s, err := loadState(path, n.Status().GroupID)
	if err != nil {
		return nil, err
	}
	return &Map{node: n, path: path, state: s, applied: make(chan struct{})}, nil
}

// Follow applies the messages after the saved index, then new ones as they
// come, until ctx ends or the node stops.
func (m *Map) Follow(ctx context.Context) error {
	// Only Follow writes the state, so it may read it without the lock.
	for message, err := range m.node.Messages(ctx, m.state.Index+1) {
		if err != nil {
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
	for key, e := range m.state.Entries {
		if e.Value != nil {
			all[key] = *e.Value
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
	if err := m.Sync(ctx); err != nil {
		return err
	}
	m.mu.Lock()
	current := m.state.Entries[key]
	m.mu.Unlock()
	if current.Version == math.MaxUint64 {
		return fmt.Errorf("%s wrote the last possible version of %q; use another key", current.Writer, key)
	}
	payload, err := json.Marshal(write{key, value, current.Version + 1})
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
