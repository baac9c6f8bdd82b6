package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/batch"
)

// The limits on what can be published.
const (
	// MaxMessageSize is the most bytes in one message.
	MaxMessageSize = batch.MaxBytes
	// MaxBatchSize is the most bytes in all the messages of one PublishBatch.
	MaxBatchSize = batch.MaxBytes
	// MaxBatchMessages is the most messages in one PublishBatch.
	MaxBatchMessages = batch.MaxMessages
)

var (
	// ErrTooLarge means that a message or a batch is over its limit.
	ErrTooLarge = engine.ErrTooLarge
	// ErrUnknownOutcome means that the write of a message failed part way. If it
	// reached the disk it will be sent when the node is next opened, and
	// Status.Published will then count it. Any other error means that nothing was sent.
	ErrUnknownOutcome = errors.New("the message may or may not have been accepted")
)

// Publish sends a message to the group, and returns its seq: its place, from 1,
// among this member's messages. It returns once the message is on disk, which is
// before any member has delivered it; see [Node.AwaitDelivery].
//
// Concurrent calls share batches. Publish waits while the node is starting, while the
// members change, or while too many of its batches are under way.
// Once the message is sealed into a batch, the
// context no longer matters. The payload is not used after Publish returns.
func (n *Node) Publish(ctx context.Context, payload []byte) (seq uint64, err error) {
	return n.PublishBatch(ctx, [][]byte{payload})
}

// PublishBatch is like [Node.Publish] for one or more messages, which are accepted
// all or none and delivered together, in order. It returns the seq of the first.
func (n *Node) PublishBatch(ctx context.Context, payloads [][]byte) (first uint64, err error) {
	first, err = n.outbox.Publish(ctx, payloads)
	if failed, ok := errors.AsType[*engine.WriteError](err); ok {
		return 0, fmt.Errorf("%w: %w", ErrUnknownOutcome, storeFailure(failed.Cause))
	}
	return first, err
}

// AwaitDelivery waits until this node has delivered its own message with that seq.
// Whatever any member publishes from then on is delivered after it, everywhere. If this
// member leaves first, the error is [ErrLeft], and Status.Notes says what was lost.
func (n *Node) AwaitDelivery(ctx context.Context, seq uint64) error {
	for {
		state := n.keeper.State()
		summary, grown := n.store.Watch()
		switch {
		case summary.Own >= seq:
			return nil
		case state.Role == change.Leaver:
			return fmt.Errorf("%w, and its last message that counts has seq %d", ErrLeft, state.LastSeq())
		}
		select {
		case <-grown:
		case <-state.Over:
		case <-ctx.Done():
			return ctx.Err()
		case <-n.ctx.Done():
			return n.Err()
		}
	}
}
