package demo

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/node"
)

// A recorder publishes and reads through a group's running members, and tells an auditor what was published
// and what was read. The auditor checks bcrb's promises against that record. A recorder is safe for concurrent
// use.
type recorder struct {
	group   *localgroup.Group
	auditor *audit.Auditor // numbers the members as the group does

	mu   sync.Mutex
	sent []node.Message // the correct members' messages, each with only its Name, Seq and Data
}

// newRecorder returns a recorder for a group that has published nothing yet.
func newRecorder(g *localgroup.Group) *recorder {
	return &recorder{group: g, auditor: audit.New(g.Size())}
}

// publish publishes a new text as member i, and returns once the text is on that member's disk. It first tells
// the auditor all that any member has delivered, because the new text must come after those messages at every
// member.
func (r *recorder) publish(ctx context.Context, i int, text string) (err error) {
	for _, member := range r.group.Members() {
		if _, err := r.read(ctx, member); err != nil {
			return err
		}
	}
	m := node.Message{Name: r.group.Name(i), Data: []byte(text)}
	attempt := r.auditor.AttemptOf(i, m.Data)
	if m.Seq, err = r.group.Node(i).Publish(ctx, m.Data); err != nil {
		return fmt.Errorf("%s could not publish: %w", m.Name, err)
	}
	attempt.Accepted(m.Seq)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sent = append(r.sent, m)
	return nil
}

func (r *recorder) published() []node.Message {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.sent)
}

// read returns member i's history so far, and records it in the auditor.
func (r *recorder) read(ctx context.Context, i int) (history []node.Message, err error) {
	for m, err := range r.group.Node(i).Read(ctx, node.Query{From: 1}) {
		if err != nil {
			return nil, fmt.Errorf("reading at %s: %w", r.group.Name(i), err)
		}
		r.auditor.Show(i, audit.Message{Index: m.Index, Sender: localgroup.Number(m.Name), Seq: m.Seq, Data: m.Data})
		history = append(history, m)
	}
	return history, nil
}

// await waits until member i has delivered all that was published so far, and returns its
// whole history.
func (r *recorder) await(ctx context.Context, i int) ([]node.Message, error) {
	if due := r.published(); len(due) > 0 {
		for m, err := range r.group.Node(i).Messages(ctx, 1) {
			if err != nil {
				return nil, fmt.Errorf("%s has %d messages still to deliver: %w", r.group.Name(i), len(due), err)
			}
			if due = slices.DeleteFunc(due, is(m.Name, m.Seq)); len(due) == 0 {
				break
			}
		}
	}
	return r.read(ctx, i)
}

// is returns a predicate that matches a message by its sender's name and its seq, which are the same at every
// member.
func is(name string, seq uint64) func(node.Message) bool {
	return func(m node.Message) bool { return m.Name == name && m.Seq == seq }
}

// awaitAll calls await for each running member, and returns the histories in the order of the members'
// numbers.
func (r *recorder) awaitAll(ctx context.Context) (histories [][]node.Message, err error) {
	for _, i := range r.group.Members() {
		history, err := r.await(ctx, i)
		if err != nil {
			return nil, err
		}
		histories = append(histories, history)
	}
	return histories, nil
}

// ordered reports whether the group has a total order. Some member must be running.
func (r *recorder) ordered() bool { return r.group.Running()[0].Group().Ordered() }

// report prints the result of checking the histories that awaitAll has returned.
func (r *recorder) report(out io.Writer, histories [][]node.Message) error {
	if _, err := r.auditor.Check(); err != nil {
		return writeCheck(out, "delivery", "", fmt.Errorf("%w (node1 is member 0)", err))
	}
	fmt.Fprintf(out, passed, "agreement", "all delivered the same messages, byte for byte")
	fmt.Fprintf(out, passed, "integrity", "none was lost, changed, forged or repeated")
	fmt.Fprintf(out, passed, "causal order", "none overtook one delivered before it was published")
	if !r.ordered() {
		return nil
	}
	return writeCheck(out, "total order", "each message has the same index at every member", checkOneOrder(histories))
}

// checkOneOrder fails if two histories have different messages at the same index.
func checkOneOrder(histories [][]node.Message) error {
	seen := map[uint64]node.Message{}
	for _, m := range slices.Concat(histories...) {
		if other, found := seen[m.Index]; found && !is(m.Name, m.Seq)(other) {
			return fmt.Errorf("index %d is %s's seq %d at one member, and %s's seq %d at another", m.Index, m.Name, m.Seq, other.Name, other.Seq)
		}
		seen[m.Index] = m
	}
	return nil
}

const passed = "  ok      %-12s  %s\n"

// writeCheck writes the line for a check, which has failed if err is not nil.
func writeCheck(out io.Writer, name, claim string, err error) error {
	if err != nil {
		fmt.Fprintf(out, "  FAILED  %-12s  %v\n", name, err)
		return fmt.Errorf("the %s check failed: %w", name, err)
	}
	fmt.Fprintf(out, passed, name, claim)
	return nil
}
