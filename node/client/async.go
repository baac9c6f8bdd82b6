package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

const (
	// maxWaiting bounds the messages behind the request under way.
	maxWaiting = node.MaxBatchSize
	// These count towards it, or empty messages would cost nothing.
	messageOverhead = 4
	batchOverhead   = 512
)

// ErrEarlierFailure means that nothing was sent, because a message of [Client.PublishAsync]
// failed before. [Client.Flush] returns that failure, and [Client.Resume] ends the refusals.
var ErrEarlierFailure = errors.New("not sent, because an earlier message of this client failed")

// PublishAsync is [node.Node.PublishAsync]: messages gather while one request is under
// way, and go together in the next.
//
// A failure leaves no gap: the messages behind the one that failed are not sent, and every
// publishing call fails with [ErrEarlierFailure] until [Client.Resume]. The receipts say
// where to go on.
func (c *Client) PublishAsync(ctx context.Context, payload []byte) (Receipt, error) {
	return c.PublishAsyncWith(ctx, node.Envelope{}, payload)
}

// PublishAsyncWith is [node.Node.PublishAsyncWith]. A message with a key, or with another
// topic than the one before, starts a request of its own. A reused key is a failure like any other.
func (c *Client) PublishAsyncWith(ctx context.Context, e node.Envelope, payload []byte) (Receipt, error) {
	if err := e.Validate(); err != nil {
		return Receipt{}, err
	}
	if len(payload) > node.MaxMessageSize {
		return Receipt{}, fmt.Errorf("%w: a message has up to %d bytes", node.ErrTooLarge, node.MaxMessageSize)
	}
	for began := c.queue.current(); ctx.Err() == nil; {
		receipt, full, err := c.queue.add(began, e, payload)
		if full == nil {
			return receipt, err
		}
		select {
		case <-full.done:
		case <-ctx.Done():
		}
	}
	return Receipt{}, ctx.Err()
}

// Flush is [node.Node.Flush]. After a failure it returns that one until [Client.Resume].
func (c *Client) Flush(ctx context.Context) error {
	failure, err := c.queue.outcome(ctx)
	return cmp.Or(err, failure)
}

// Resume lets the client publish again after a message of [Client.PublishAsync] has failed.
// It does nothing if none has, and sends nothing by itself: to leave no gap, publish again
// from the first message whose receipt has an error. If that error is [node.ErrUnknownOutcome],
// the message may have been accepted, and only a key makes its repeat safe.
//
// The client does not resume by itself when it has reported the failure, since another
// goroutine could then publish past the gap unaware. So stop all of those first.
func (c *Client) Resume() {
	q := c.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.generation.failure != nil {
		q.generation = new(generation)
	}
}

// A Receipt tells what became of a message given to [Client.PublishAsync]. It may be
// copied, kept or dropped.
type Receipt struct {
	queuedBatch *queuedBatch
	offset      int
}

// Wait is [node.Receipt.Wait].
func (r Receipt) Wait(ctx context.Context) (seq uint64, err error) {
	if r.queuedBatch == nil {
		return 0, errors.New("the receipt is for no message")
	}
	if err := r.queuedBatch.await(ctx); err != nil {
		return 0, err
	}
	if r.queuedBatch.err != nil {
		return 0, r.queuedBatch.err
	}
	return r.queuedBatch.first + uint64(r.offset), nil
}

// A queuedBatch is the messages of one request.
type queuedBatch struct {
	envelope node.Envelope
	batch    api.Batch

	done  chan struct{} // closed once first or err is set
	first uint64
	err   error
}

func (p *queuedBatch) memory() int {
	return batchOverhead + p.batch.Size() + messageOverhead*p.batch.Len()
}

// await prefers the parcel's end to the context's.
func (p *queuedBatch) await(ctx context.Context) error {
	select {
	case <-p.done:
	case <-ctx.Done():
	}
	select {
	case <-p.done:
		return nil
	default:
		return ctx.Err()
	}
}

func (p *queuedBatch) finish(first uint64, err error) {
	p.first, p.err, p.batch = first, err, api.Batch{}
	close(p.done)
}

// A queue sends one parcel at a time, since concurrent requests have no set order. Its
// goroutine runs only while there is something to send.
type queue struct {
	client *Client

	mu         sync.Mutex
	batches    []*queuedBatch     // the first is under way, and takes no more messages
	waiting    int                // the memory of the others
	cancel     context.CancelFunc // ends the goroutine
	generation *generation        // of those parcels
}

// A generation is the messages up to a Resume. A call belongs to the stream in which it began, so
// one that is still waiting at a Resume learns of the failure all the same.
type generation struct {
	failure error // the first, which is final; under the queue's mutex
}

func (q *queue) current() *generation {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.generation
}

// add takes a message, or else returns the parcel whose end will make room.
func (q *queue) add(s *generation, e node.Envelope, payload []byte) (_ Receipt, full *queuedBatch, _ error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch last := len(q.batches) - 1; {
	case s.failure != nil:
		return Receipt{}, nil, notSent(s.failure)
	case q.waiting >= maxWaiting:
		return Receipt{}, q.batches[0], nil
	case last > 0 && e.Key == "" && q.batches[last].envelope == e && q.batches[last].batch.Add(payload):
		q.waiting += len(payload) + messageOverhead
		return Receipt{q.batches[last], q.batches[last].batch.Len() - 1}, nil, nil
	}
	p := &queuedBatch{envelope: e, done: make(chan struct{})}
	p.batch.Add(payload)
	if q.batches = append(q.batches, p); len(q.batches) > 1 {
		q.waiting += p.memory()
	} else {
		ctx, cancel := context.WithCancel(context.Background())
		q.cancel = cancel
		go func() {
			defer cancel()
			for next := p; next != nil; {
				next = q.finishFirst(q.client.sendBatch(ctx, next.envelope, &next.batch))
			}
		}()
	}
	return Receipt{queuedBatch: p}, nil, nil
}

// finishFirst ends the parcel under way, and returns the next to send.
func (q *queue) finishFirst(first uint64, err error) *queuedBatch {
	q.mu.Lock()
	defer q.mu.Unlock()
	if errors.Is(err, context.Canceled) && !errors.Is(err, node.ErrUnknownOutcome) {
		err = errors.New("the client was closed before the message was accepted; call Flush first")
	}
	q.batches[0].finish(first, err)
	q.batches = q.batches[1:]
	if err != nil {
		for _, p := range q.batches {
			p.finish(0, notSent(err))
		}
		q.batches, q.waiting, q.generation.failure = nil, 0, err
	}
	if len(q.batches) == 0 {
		return nil
	}
	q.waiting -= q.batches[0].memory()
	return q.batches[0]
}

// notSent does not wrap its cause, whose outcome may be unknown while this one's is not.
func notSent(cause error) error {
	return fmt.Errorf("%w: %s; call Resume, and publish again from that message", ErrEarlierFailure, cause.Error())
}

// outcome waits for all that was added before it, and returns the failure of their stream, if any.
func (q *queue) outcome(ctx context.Context) (failure, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	s := q.generation
	if len(q.batches) > 0 {
		last := q.batches[len(q.batches)-1]
		q.mu.Unlock()
		err = last.await(ctx)
		q.mu.Lock()
	}
	return s.failure, err
}

// awaitTurn returns once a message that does not go through the queue may follow those that did.
func (q *queue) awaitTurn(ctx context.Context) error {
	failure, err := q.outcome(ctx)
	if err == nil && failure != nil {
		return notSent(failure)
	}
	return err
}

// abandon gives up what is not accepted yet, and waits for the verdict on it.
func (q *queue) abandon() {
	q.mu.Lock()
	if q.cancel != nil {
		q.cancel()
	}
	q.mu.Unlock()
	_, _ = q.outcome(context.Background()) // the receipts have it
}
