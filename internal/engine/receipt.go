package engine

import (
	"context"
	"errors"

	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
)

var errUnfinished = errors.New("the message is not on disk yet")

// asyncState tracks the messages that PublishAsync has copied into an outbox. The outbox's mutex guards it.
type asyncState struct {
	memory      int           // used by the requests that have not finished
	memoryFreed chan struct{} // closed when a request finishes; nil unless a caller is waiting
	last        *request
	failed      error // the error of the first write that failed
}

// A Receipt stands for one message that was passed to PublishAsync.
type Receipt struct {
	request *request
	offset  int
}

// PublishAsync adds a copy of a message to the end of the outbox, and returns without waiting for the disk.
// It blocks only while the copies use too much memory, or while an earlier call with the same idempotency key
// is under way.
func (o *Outbox) PublishAsync(ctx context.Context, e Envelope, payload []byte) (Receipt, error) {
	size, err := loadOf(payload)
	if err != nil {
		return Receipt{}, err
	}
	keyed, first, err := o.claim(ctx, e, [][]byte{payload})
	if err != nil {
		return Receipt{}, err
	}
	if first > 0 {
		repeat := &request{Call: core.Call{First: first}, finished: make(chan struct{})}
		repeat.finish(nil)
		return Receipt{request: repeat}, nil
	}
	for err = o.usable(ctx); err == nil; err = o.usable(ctx) {
		receipt, memoryFreed := o.copyIn(e.Topic, keyed, payload, size)
		if memoryFreed == nil {
			return receipt, nil
		}
		select {
		case <-memoryFreed:
		case <-ctx.Done():
		case <-o.closed:
		}
	}
	o.unclaim(keyed)
	return Receipt{}, err
}

func (o *Outbox) usable(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case <-o.closed:
		return o.cause
	default:
		return nil
	}
}

// copyIn copies the message into the outbox and returns its receipt. If the copies use too much memory, it
// instead returns a channel to wait on before trying again.
func (o *Outbox) copyIn(topic string, keyed *store.Keyed, payload []byte, size core.Load) (Receipt, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := o.async.last
	// Append to the last request if possible. An idempotency key covers a whole request, so a message with a
	// key needs a request of its own.
	open := len(o.waiting) > 0 && o.waiting[len(o.waiting)-1] == r && r.Keyed == nil && keyed == nil
	if !open || cap(r.Packed)-len(r.Packed) < size.Encoded || r.memory-cap(r.Packed) > maxAsyncBuffer {
		if o.async.memory >= maxAsyncMemory {
			if o.async.memoryFreed == nil {
				o.async.memoryFreed = make(chan struct{})
			}
			return Receipt{}, o.async.memoryFreed
		}
		capacity := size.Encoded
		if keyed == nil { // make the buffer as large as the backlog, so it stays small under light load
			capacity = max(capacity, min(o.total.Encoded, maxAsyncBuffer))
		}
		r = &request{Call: core.Call{Packed: make([]byte, 0, capacity), Keyed: keyed}, asyncOutbox: o, finished: make(chan struct{})}
		o.waiting, o.async.last = append(o.waiting, r), r
		o.charge(r, capacity+requestMemory)
	}
	if !r.Runs.EndsIn(topic) {
		size.Bytes += len(topic)
		o.charge(r, runMemory+len(topic))
	}
	r.Packed, r.Runs, r.Load = batch.Append(r.Packed, payload), r.Runs.Add(batch.Run{Topic: topic, Messages: 1}), r.Plus(size)
	o.grow(size)
	return Receipt{r, r.Messages - 1}, nil
}

func (o *Outbox) charge(r *request, memory int) {
	r.memory += memory
	o.async.memory += memory
}

// release does the accounting for a finished asynchronous request. It also frees the copied messages, which a
// Receipt would otherwise keep in memory.
func (o *Outbox) release(r *request) {
	o.unclaim(r.Keyed)
	o.mu.Lock()
	defer o.mu.Unlock()
	o.async.memory -= r.memory
	r.Packed, r.Runs = nil, nil
	if o.async.failed == nil {
		o.async.failed = r.err
	}
	if o.async.memoryFreed != nil {
		close(o.async.memoryFreed)
		o.async.memoryFreed = nil
	}
}

// HasPendingAsync reports whether any message passed to PublishAsync is not yet on disk.
func (o *Outbox) HasPendingAsync() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.async.memory > 0
}

// Flush waits until every message passed to PublishAsync before this call is on disk. It returns the first
// error that any of them met.
func (o *Outbox) Flush(ctx context.Context) error {
	o.mu.Lock()
	last := o.async.last
	o.mu.Unlock()
	if last == nil {
		return nil
	}
	// Waiting for the last request is enough: requests finish in order, and none succeeds after one has
	// failed.
	_, err := Receipt{request: last}.Wait(ctx)
	o.mu.Lock()
	defer o.mu.Unlock()
	if err != nil && o.async.failed != nil {
		return o.async.failed
	}
	return err
}

// Wait returns the message's seq or error, as [Outbox.Publish] would have. Unlike in Publish, cancelling the
// context does not withdraw the message.
func (c Receipt) Wait(ctx context.Context) (seq uint64, err error) {
	r := c.request
	if r == nil {
		return 0, errors.New("the receipt is for no message")
	}
	if seq, err = r.result(errUnfinished); errors.Is(err, errUnfinished) {
		select {
		case <-r.finished:
		case <-ctx.Done():
			err = ctx.Err()
		case <-r.asyncOutbox.closed:
			err = r.asyncOutbox.cause
		}
		seq, err = r.result(err)
	}
	if err != nil {
		return 0, err
	}
	return seq + uint64(c.offset), nil
}
