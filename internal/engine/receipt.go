package engine

import (
	"context"
	"errors"

	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
)

var errUnfinished = errors.New("the message is not on disk yet")

// async is an outbox's account of the messages that were handed over. It is under the
// outbox's mutex.
type asyncState struct {
	memory      int           // of the requests that are not finished
	memoryFreed chan struct{} // closed when one finishes; nil unless someone waits for that
	last        *request
	failed      error // the first failure of a write
}

// A Receipt stands for one message that was handed over.
type Receipt struct {
	request *request
	offset  int
}

// PublishAsync copies a message in behind all that wait. It waits only for room, and for an
// earlier call with the same key.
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

// copyIn returns a receipt, or else a channel to wait on before the next attempt.
func (o *Outbox) copyIn(topic string, keyed *store.Keyed, payload []byte, size core.Load) (Receipt, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := o.async.last
	// A key stands for a whole request, so its message shares that with none.
	open := len(o.waiting) > 0 && o.waiting[len(o.waiting)-1] == r && r.Keyed == nil && keyed == nil
	if !open || cap(r.Packed)-len(r.Packed) < size.Encoded || r.memory-cap(r.Packed) > maxAsyncBuffer {
		if o.async.memory >= maxAsyncMemory {
			if o.async.memoryFreed == nil {
				o.async.memoryFreed = make(chan struct{})
			}
			return Receipt{}, o.async.memoryFreed
		}
		capacity := size.Encoded
		if keyed == nil { // a trickle gets small buffers, and a stream soon gets large ones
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

// release frees the copies of a finished request, which a receipt would otherwise keep.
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

// HasPendingAsync reports whether a message that was handed over is not on disk yet.
func (o *Outbox) HasPendingAsync() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.async.memory > 0
}

// Flush waits for all that was handed over before it, and returns the first error.
func (o *Outbox) Flush(ctx context.Context) error {
	o.mu.Lock()
	last := o.async.last
	o.mu.Unlock()
	if last == nil {
		return nil
	}
	// Requests finish in order, and none succeeds after one has failed.
	_, err := Receipt{request: last}.Wait(ctx)
	o.mu.Lock()
	defer o.mu.Unlock()
	if err != nil && o.async.failed != nil {
		return o.async.failed
	}
	return err
}

// Wait returns what [Outbox.Publish] would have, except that the context does not take
// the message back.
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
