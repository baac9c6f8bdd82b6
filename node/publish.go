package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/engine"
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
	// ErrUnknownOutcome means that the node's write of a message failed part way, so the message may or may
	// not be on disk. If it is, the node sends it after the next Open, and Status.Published then counts it.
	// Any other error from publishing means that nothing was sent. If the message had an [Envelope.Key], it
	// is safe to reopen the node and publish it again.
	ErrUnknownOutcome = errors.New("the message may or may not have been accepted")
)

// Publish sends a message to the group, and returns its seq, which is its position among this member's
// messages, from 1.
//
// Publish returns once the message is on this node's disk. That does not mean that any member has delivered
// it; see [Node.AwaitDelivery]. The message can still be lost if this member is removed, or loses its disk,
// before the delivery. If the member comes back, it gives that seq to another message.
//
// A call costs one synced write at this node, and concurrent calls share that write. The node either encrypts
// the message into a batch at once, or stores it in the publish queue and puts it in a batch later. Publish
// waits while the node is starting, while the members change, and while the publish queue is full. The queue
// holds as much as the group delivers in about half a second, so callers slow down when the group does, and
// block when there is no quorum.
//
// If the context ends after the write has begun, the message is sent all the same, and Publish does not
// return the context's error. The payload is not used after Publish returns.
func (n *Node) Publish(ctx context.Context, payload []byte) (seq uint64, err error) {
	return n.PublishBatch(ctx, [][]byte{payload})
}

// PublishBatch is like [Node.Publish] for one or more messages. Either all of them are accepted or none is,
// and they are delivered together, in order. It returns the seq of the first message.
func (n *Node) PublishBatch(ctx context.Context, payloads [][]byte) (first uint64, err error) {
	return n.PublishWith(ctx, Envelope{}, payloads...)
}

// PublishWith is [Node.PublishBatch] with a topic, an idempotency key or both.
func (n *Node) PublishWith(ctx context.Context, e Envelope, payloads ...[]byte) (first uint64, err error) {
	if err := n.checkEnvelope(e); err != nil {
		return 0, err
	}
	first, err = n.outbox.Publish(ctx, engine.Envelope(e), payloads)
	return first, publishFailure(err)
}

// PublishAsync copies a message and returns without waiting for the disk, which makes it the fastest way to
// send many messages from one goroutine. Messages get their seqs in the order of the calls, and that includes
// calls to Publish.
//
// PublishAsync blocks only while its buffers, of about 4 MiB, are full. The context limits only that wait.
// Once PublishAsync has returned a receipt, the message cannot be taken back.
//
// A crash or [Node.Close] loses the messages that are not on disk yet, which are always the latest ones. So
// before you rely on a message, call [Node.Flush] or wait for its receipt.
func (n *Node) PublishAsync(ctx context.Context, payload []byte) (Receipt, error) {
	return n.PublishAsyncWith(ctx, Envelope{}, payload)
}

// PublishAsyncWith is [Node.PublishAsync] with a topic, an idempotency key or both. It also
// blocks while an earlier call with the same key is not on disk yet.
func (n *Node) PublishAsyncWith(ctx context.Context, e Envelope, payload []byte) (Receipt, error) {
	if err := cmp.Or(n.Err(), n.checkEnvelope(e)); err != nil {
		return Receipt{}, err
	}
	receipt, err := n.outbox.PublishAsync(ctx, engine.Envelope(e), payload)
	return Receipt{receipt}, err
}

// Flush waits until all messages given to [Node.PublishAsync] before this call are on disk. If any of them
// failed, it returns the error of the first that did. If the context ends first, the messages stay queued.
func (n *Node) Flush(ctx context.Context) error { return publishFailure(n.outbox.Flush(ctx)) }

// A Receipt gives the result for a message that was given to [Node.PublishAsync]. It may be copied, kept or
// dropped.
type Receipt struct{ receipt engine.Receipt }

// Wait waits until the message is on disk or has failed, and returns what [Node.Publish] would have returned.
// If the context ends first, the message stays queued, and Wait can be called again.
func (r Receipt) Wait(ctx context.Context) (seq uint64, err error) {
	seq, err = r.receipt.Wait(ctx)
	return seq, publishFailure(err)
}

func publishFailure(err error) error {
	if failed, ok := errors.AsType[*engine.WriteError](err); ok {
		return fmt.Errorf("%w: %w", ErrUnknownOutcome, storeFailure(failed.Cause))
	}
	return err
}
