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
	// maxWaiting limits the memory of the messages that are queued while a request is in progress.
	maxWaiting = node.MaxBatchSize
	// Each message and each batch counts this much extra towards maxWaiting. Otherwise empty messages could
	// queue without limit.
	messageOverhead = 4
	batchOverhead   = 512
)

// ErrEarlierFailure means that nothing was sent, because an earlier message of [Client.PublishAsync] failed.
// [Client.Flush] returns that earlier failure. Call [Client.Resume] to publish again.
var ErrEarlierFailure = errors.New("not sent, because an earlier message of this client failed")

// PublishAsync is like [node.Node.PublishAsync]. Messages are queued while one request is in progress, and
// are sent together in the next request.
//
// A failure never leaves a gap. The messages queued after the failed one are not sent, and every publishing
// call fails with [ErrEarlierFailure] until you call [Client.Resume]. The receipts show from which message to
// publish again.
func (c *Client) PublishAsync(ctx context.Context, payload []byte) (Receipt, error) {
	return c.PublishAsyncWith(ctx, node.Envelope{}, payload)
}

// PublishAsyncWith is like [node.Node.PublishAsyncWith]. A message starts a new request if it has an
// idempotency key, or if its topic differs from that of the message before. [node.ErrKeyReused] stops the
// later messages as any other failure does.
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

// Flush is like [node.Node.Flush]. After a message has failed, Flush keeps returning that failure until
// [Client.Resume].
func (c *Client) Flush(ctx context.Context) error {
	failure, err := c.queue.outcome(ctx)
	return cmp.Or(err, failure)
}

// Resume lets the client publish again after a message of [Client.PublishAsync] has failed. If none has
// failed, it does nothing.
//
// Resume sends nothing by itself. To leave no gap, publish again from the first message whose receipt has an
// error. If that error is [node.ErrUnknownOutcome], the node may have accepted the message, and repeating it
// is safe only if it has an idempotency key.
//
// Stop all goroutines that publish on this client before you call Resume. Otherwise a goroutine that has not
// seen the failure could publish a later message while the failed ones are still missing. That is also why the
// client never resumes by itself.
func (c *Client) Resume() {
	q := c.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.generation.failure != nil {
		q.generation = new(generation)
	}
}

// A Receipt gives the result for a message that was given to [Client.PublishAsync]. It may be copied, kept or
// dropped.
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

// A queuedBatch holds the messages that go to the node in one request, and later their result.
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

// await waits until the batch is finished or ctx ends. If both have happened, it returns nil.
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

// A queue holds the messages of PublishAsync. It sends one batch at a time, because the node could accept
// concurrent requests in any order. Its goroutine runs only while there is something to send.
type queue struct {
	client *Client

	mu         sync.Mutex
	batches    []*queuedBatch     // the first is being sent, and takes no more messages
	waiting    int                // the memory of all batches but the first
	cancel     context.CancelFunc // ends the goroutine
	generation *generation        // the generation to which the batches belong
}

// A generation is all the messages that are published between two calls of Resume. A publishing call belongs
// to the generation in which it began. So if a message fails while that call is waiting, the call fails too,
// even if Resume is called before it wakes up.
type generation struct {
	failure error // the first failure, which never changes; guarded by the queue's mutex
}

func (q *queue) current() *generation {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.generation
}

// add queues a message. If the queue is full, it instead returns the batch to wait for before trying again.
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

// finishFirst records the result of the batch that was being sent, and returns the next batch to send, or
// nil.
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

// notSent returns the error for a message that was queued after a failed one. It does not wrap the cause,
// because the cause may match node.ErrUnknownOutcome, whereas this message was certainly not sent.
func notSent(cause error) error {
	return fmt.Errorf("%w: %s; call Resume, and publish again from that message", ErrEarlierFailure, cause.Error())
}

// outcome waits for all messages that were queued before the call, and returns the failure of their
// generation, if any. err is the context's error.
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

// awaitTurn waits until all queued messages are accepted, so that a message which bypasses the queue comes
// after them. It fails if one of them failed.
func (q *queue) awaitTurn(ctx context.Context) error {
	failure, err := q.outcome(ctx)
	if err == nil && failure != nil {
		return notSent(failure)
	}
	return err
}

// abandon cancels the messages that are not accepted yet, and waits until their receipts have a result.
func (q *queue) abandon() {
	q.mu.Lock()
	if q.cancel != nil {
		q.cancel()
	}
	q.mu.Unlock()
	_, _ = q.outcome(context.Background()) // the receipts report any failure
}
