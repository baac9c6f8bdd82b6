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
	// ErrUnknownOutcome means that the write of a message failed part way. If it
	// reached the disk it will be sent when the node is next opened, and
	// Status.Published will then count it. Any other error means that nothing was sent.
	// With an [Envelope.Key], reopen the node and publish again.
	ErrUnknownOutcome = errors.New("the message may or may not have been accepted")
)

// Publish sends a message to the group, and returns its seq: its place, from 1,
// among this member's messages. It returns with the message on disk, which does not mean
// that any member has delivered it; see [Node.AwaitDelivery]. The message can still be lost if
// this member is removed, or loses its disk, before then. If the member comes back, it gives
// that seq to another message.
//
// A call costs one synced write at this node, which concurrent calls share. The message is
// either sealed into a batch at once, or stored in a queue from which it is sealed later.
// Publish waits while the node is starting, while the members change, and while that queue is
// full. The queue holds what the group delivers in about half a second, so callers slow down
// with the group, and block when there is no quorum.
//
// Once the write has begun, the end of the context cannot take the message back, and is no
// error. The payload is not used after Publish returns.
func (n *Node) Publish(ctx context.Context, payload []byte) (seq uint64, err error) {
	return n.PublishBatch(ctx, [][]byte{payload})
}

// PublishBatch is like [Node.Publish] for one or more messages, which are accepted
// all or none and delivered together, in order. It returns the seq of the first.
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

// PublishAsync hands over a copy of a message without waiting for the disk, which makes
// it the fastest way to send a stream from one goroutine. Messages get their seqs in the order
// of the calls, those of Publish included. It blocks only while its buffers, of about
// 4 MiB, are full. The context bounds only that: a message that is handed over cannot be
// taken back.
//
// A crash or [Node.Close] loses the messages that are not on disk yet, which are always
// the latest. So call [Node.Flush], or wait for a receipt, before relying on one.
func (n *Node) PublishAsync(ctx context.Context, payload []byte) (Receipt, error) {
	return n.PublishAsyncWith(ctx, Envelope{}, payload)
}

// PublishAsyncWith is [Node.PublishAsync] with a topic, an idempotency key or both. It also
// blocks while an earlier call with the same key is not on disk yet.
func (n *Node) PublishAsyncWith(ctx context.Context, e Envelope, payload []byte) (Receipt, error) {
	if err := cmp.Or(n.Err(), n.checkEnvelope(e)); err != nil {
		return Receipt{}, err
	}
	receipt, err := n.outbox.HandOver(ctx, engine.Envelope(e), payload)
	return Receipt{receipt}, err
}

// Flush waits until every message given to [Node.PublishAsync] before it is on disk, and
// otherwise returns the error of the first that failed. If the context ends first, the
// messages go on waiting.
func (n *Node) Flush(ctx context.Context) error { return publishFailure(n.outbox.Flush(ctx)) }

// A Receipt tells what became of a message given to [Node.PublishAsync]. It may be
// copied, kept or dropped.
type Receipt struct{ receipt engine.Receipt }

// Wait returns what [Node.Publish] would have for the message. If the context ends first,
// the message goes on waiting, and Wait can be called again.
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
