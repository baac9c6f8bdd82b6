package demo

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/node"
)

// A Recorder publishes through a group's running members and notes what the
// checks need to know. It is safe for concurrent use.
type Recorder struct {
	group *localgroup.Group

	mu   sync.Mutex
	sent []Sent
}

// NewRecorder returns a recorder for a group that has published nothing yet.
func NewRecorder(g *localgroup.Group) *Recorder { return &Recorder{group: g} }

// Publish publishes text as member i, and returns once it is on disk there.
func (r *Recorder) Publish(ctx context.Context, i int, text string) (Sent, error) {
	s := Sent{Name: r.group.Name(i), Data: []byte(text), Seen: make(map[string]uint64)}
	for j := range r.group.Size() {
		if n := r.group.Node(j); n != nil {
			s.Seen[r.group.Name(j)] = n.Delivered()
		}
	}
	var err error
	if s.Seq, err = r.group.Node(i).Publish(ctx, s.Data); err != nil {
		return Sent{}, fmt.Errorf("%s could not publish: %w", s.Name, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sent = append(r.sent, s)
	return s, nil
}

func (r *Recorder) published() []Sent {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.sent)
}

// Await waits until member i has delivered all that was published so far, and
// returns its whole history.
func (r *Recorder) Await(ctx context.Context, i int) ([]node.Message, error) {
	due := make(map[messageID]bool)
	for _, s := range r.published() {
		due[messageID{s.Name, s.Seq}] = true
	}
	n := r.group.Node(i)
	known := n.Delivered()
	if len(due) == 0 && known == 0 {
		return nil, nil
	}
	var history []node.Message
	for m, err := range n.Messages(ctx, 1) {
		if err != nil {
			return nil, fmt.Errorf("%s has %d messages still to deliver: %w", r.group.Name(i), len(due), err)
		}
		history = append(history, m)
		delete(due, idOf(m))
		if len(due) == 0 && m.Index >= known {
			break
		}
	}
	return history, nil
}

// Transcript waits until every running member has delivered all that was
// published, and reads their histories back from their stores.
func (r *Recorder) Transcript(ctx context.Context) (Transcript, error) {
	t := Transcript{Sent: r.published(), Delivered: make(map[string][]node.Message)}
	for i := range r.group.Size() {
		if r.group.Node(i) == nil {
			continue
		}
		history, err := r.Await(ctx, i)
		if err != nil {
			return Transcript{}, err
		}
		t.Delivered[r.group.Name(i)] = history
	}
	return t, nil
}
