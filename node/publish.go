package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/batch"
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
	ErrTooLarge = errors.New("too large")
	// ErrUnknownOutcome means that the write of a message failed part way. If it
	// reached the disk it will be sent when the node is next opened, and
	// Status.Published will then count it. Any other error means that nothing was sent.
	ErrUnknownOutcome = errors.New("the message may or may not have been accepted")
)

// Publish sends a message to the group, and returns its seq: its place, from 1,
// among this member's messages. It returns once the message is on disk, which is
// before any member has delivered it; see [Node.AwaitDelivery].
//
// Concurrent calls share batches. Publish waits while the node is starting or too
// many of its batches are under way. Once the message is sealed into a batch, the
// context no longer matters. The payload is not used after Publish returns.
func (n *Node) Publish(ctx context.Context, payload []byte) (seq uint64, err error) {
	return n.PublishBatch(ctx, [][]byte{payload})
}

// PublishBatch is like [Node.Publish] for one or more messages, which are accepted
// all or none and delivered together, in order. It returns the seq of the first.
func (n *Node) PublishBatch(ctx context.Context, payloads [][]byte) (first uint64, err error) {
	r, err := newRequest(payloads)
	if err != nil {
		return 0, err
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	n.outbox.add(r)
	for cancelled := ctx.Done(); ; cancelled = nil {
		select {
		case <-r.done:
			return r.first, r.err
		case <-cancelled:
			if n.outbox.withdraw(r) {
				return 0, ctx.Err()
			}
		case <-n.done:
			// The writer has ended, so a request that it did not finish was never written.
			select {
			case <-r.done:
				return r.first, r.err
			default:
				n.outbox.withdraw(r)
				return 0, n.Err()
			}
		}
	}
}

// AwaitDelivery waits until this node has delivered its own message with that seq.
// Whatever any member publishes from then on is delivered after it, everywhere.
func (n *Node) AwaitDelivery(ctx context.Context, seq uint64) error {
	for {
		summary, grown := n.store.Watch()
		if summary.Senders[n.self].Seq >= seq {
			return nil
		}
		if err := n.await(ctx, grown); err != nil {
			return err
		}
	}
}

// A request is one call's messages, which stay in the caller's memory until sealed.
type request struct {
	payloads [][]byte
	load

	done  chan struct{}
	first uint64
	err   error
}

// A load measures some messages against the limits of a batch.
type load struct{ count, bytes, encoded int }

func (l load) plus(other load) load {
	return load{l.count + other.count, l.bytes + other.bytes, l.encoded + other.encoded}
}

func newRequest(payloads [][]byte) (*request, error) {
	if len(payloads) == 0 {
		return nil, errors.New("a batch needs at least one message")
	}
	if len(payloads) > MaxBatchMessages {
		return nil, fmt.Errorf("%w: a batch of %d messages is over the limit of %d", ErrTooLarge, len(payloads), MaxBatchMessages)
	}
	r := &request{payloads: payloads, done: make(chan struct{})}
	for _, payload := range payloads {
		if len(payload) > MaxMessageSize {
			return nil, fmt.Errorf("%w: a message of %d bytes is over the limit of 4 MiB (%d bytes)", ErrTooLarge, len(payload), MaxMessageSize)
		}
		r.load = r.plus(load{1, len(payload), batch.Size(payload)})
		if r.bytes > MaxBatchSize {
			return nil, fmt.Errorf("%w: the messages of a batch together are over the limit of 4 MiB (%d bytes)", ErrTooLarge, MaxBatchSize)
		}
	}
	return r, nil
}

func (r *request) finish(first uint64, err error) {
	r.first, r.err = first, err
	close(r.done)
}
