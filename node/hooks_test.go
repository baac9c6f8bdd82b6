package node

import (
	"context"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// What the tests outside the package need from inside it.

func WithStoreFS(fs vfs.FS) Option { return set(func(s *settings) { s.fs = fs }) }

// Offered returns how many frames the streams may send.
func (n *Node) Offered() uint64 {
	_, end, _ := n.store.LogBounds()
	return end
}

// LogKept returns how many frames of its log the node still stores.
func (n *Node) LogKept() uint64 {
	floor, end, _ := n.store.LogBounds()
	return end - floor
}

// AnswerRepair returns what a peer would be told of our READY in a slot of ours.
func (n *Node) AnswerRepair(ctx context.Context, number uint64) ([]protocol.Digest, error) {
	return backend{n}.Readies(ctx, []streams.Query{{Slot: protocol.Slot{Sender: n.self, Number: number}}})
}

// Proposed returns our highest slot that the loop has filled, on disk or not.
func (n *Node) Proposed() (number uint64) {
	_ = n.loop.ask(context.Background(), n.loop.calls, func() { number = n.loop.machine.Progress(n.self).Proposed })
	return number
}

// Waiting returns how many calls of Publish are not sealed yet.
func (n *Node) Waiting() int {
	n.outbox.mu.Lock()
	defer n.outbox.mu.Unlock()
	return len(n.outbox.waiting)
}
