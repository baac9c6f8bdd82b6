package engine

import (
	"context"
	"errors"

	"github.com/bcrb-net/bcrb/internal/format/batch"
)

// copied is an outbox's account of the messages that were handed over. It is under the
// outbox's mutex.
type copied struct {
	memory int           // of the requests that are not finished
	room   chan struct{} // closed when one finishes; nil unless someone waits for that
	last   *request
	failed error // the first failure of a write
}

// A Receipt stands for one message that was handed over.
type Receipt struct {
	request *request
	place   int
}

// HandOver copies a message in behind all that wait, and waits only for room.
func (o *Outbox) HandOver(ctx context.Context, payload []byte) (Receipt, error) {
	size, err := loadOf(payload)
	for err == nil {
		if err := ctx.Err(); err != nil {
			return Receipt{}, err
		}
		select {
		case <-o.closed:
			return Receipt{}, o.cause
		default:
		}
		receipt, room := o.copyIn(payload, size)
		if room == nil {
			return receipt, nil
		}
		select {
		case <-room:
		case <-ctx.Done():
		case <-o.closed:
		}
	}
	return Receipt{}, err
}

// copyIn returns a receipt, or else a channel to wait on before the next attempt.
func (o *Outbox) copyIn(payload []byte, size load) (Receipt, <-chan struct{}) {
	o.mu.Lock()
	defer o.mu.Unlock()
	r := o.copied.last
	open := len(o.waiting) > 0 && o.waiting[len(o.waiting)-1] == r
	if !open || cap(r.copies)-len(r.copies) < size.encoded {
		if o.copied.memory >= maxCopied {
			if o.copied.room == nil {
				o.copied.room = make(chan struct{})
			}
			return Receipt{}, o.copied.room
		}
		// A trickle gets small buffers, and a stream soon gets large ones.
		capacity := max(size.encoded, min(o.total.encoded, largestCopies))
		r = &request{copies: make([]byte, 0, capacity), kept: o, finished: make(chan struct{})}
		o.waiting, o.copied.last = append(o.waiting, r), r
		o.copied.memory += capacity + requestMemory
	}
	r.copies, r.load = batch.Append(r.copies, payload), r.plus(size)
	o.grow(size)
	return Receipt{r, r.count - 1}, nil
}

// release frees the copies of a finished request, which a receipt would otherwise keep.
func (o *Outbox) release(r *request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.copied.memory -= cap(r.copies) + requestMemory
	r.copies = nil
	if o.copied.failed == nil {
		o.copied.failed = r.err
	}
	if o.copied.room != nil {
		close(o.copied.room)
		o.copied.room = nil
	}
}

// Flush waits for all that was handed over before it, and returns the first error.
func (o *Outbox) Flush(ctx context.Context) error {
	o.mu.Lock()
	last := o.copied.last
	o.mu.Unlock()
	if last == nil {
		return nil
	}
	// Requests finish in order, and none succeeds after one has failed.
	_, err := Receipt{request: last}.Wait(ctx)
	o.mu.Lock()
	defer o.mu.Unlock()
	if err != nil && o.copied.failed != nil {
		return o.copied.failed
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
	if !r.done.Load() {
		select {
		case <-r.finished:
		case <-ctx.Done():
			err = ctx.Err()
		case <-r.kept.closed:
			err = r.kept.cause
		}
	}
	switch {
	case !r.done.Load():
		return 0, err
	case r.err != nil:
		return 0, r.err
	}
	return r.first + uint64(c.place), nil
}
