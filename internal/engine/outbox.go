package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/batch"
)

// ErrTooLarge means that a message or a batch is over its limit.
var ErrTooLarge = errors.New("too large")

// A WriteError is the failure of the write that held a message, which may or may not
// have reached the disk.
type WriteError struct{ Cause error }

func (e *WriteError) Error() string { return e.Cause.Error() }

// An Outbox is where messages wait for a slot. It holds no copy of them, so its size
// is bounded by the callers that are blocked in Publish. It belongs to no one engine.
type Outbox struct {
	filled task.Signal

	mu      sync.Mutex
	waiting []*request

	closing sync.Once
	closed  chan struct{}
	cause   error // set before closed is
}

// NewOutbox returns an empty one.
func NewOutbox() *Outbox { return &Outbox{filled: task.NewSignal(), closed: make(chan struct{})} }

// Close fails all calls of Publish with cause. No engine may be sealing, so that a
// request that is not finished by now was never written. Only the first call counts.
func (o *Outbox) Close(cause error) {
	o.closing.Do(func() {
		o.cause = cause
		close(o.closed)
	})
}

// Publish waits until the messages are on disk, and returns the seq of the first. Any
// error but a [WriteError] means that they were not sent.
func (o *Outbox) Publish(ctx context.Context, payloads [][]byte) (first uint64, err error) {
	r, err := newRequest(payloads)
	if err != nil {
		return 0, err
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	o.add(r)
	for cancelled := ctx.Done(); ; {
		select {
		case <-r.wake:
			if r.done.Load() {
				return r.first, r.err
			}
			cancelled = ctx.Done() // it has been put back, and can be withdrawn again
		case <-cancelled:
			if o.withdraw(r) {
				return 0, ctx.Err()
			}
			cancelled = nil
		case <-o.closed:
			if r.done.Load() {
				return r.first, r.err
			}
			o.withdraw(r)
			return 0, o.cause
		}
	}
}

// Len returns how many calls are not sealed yet.
func (o *Outbox) Len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.waiting)
}

func (o *Outbox) add(r *request) {
	o.mu.Lock()
	o.waiting = append(o.waiting, r)
	first := len(o.waiting) == 1
	o.mu.Unlock()
	if first {
		o.filled.Raise()
	}
}

// withdraw takes a request back, unless it is already being sealed.
func (o *Outbox) withdraw(r *request) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	i := slices.Index(o.waiting, r)
	if i >= 0 {
		o.waiting = slices.Delete(o.waiting, i, i+1)
	}
	return i >= 0
}

// take removes the oldest requests, as many as make one batch.
func (o *Outbox) take() (requests []*request, total load) {
	o.mu.Lock()
	defer o.mu.Unlock()
	count := 0
	for ; count < len(o.waiting); count++ {
		more := total.plus(o.waiting[count].load)
		if count > 0 && (more.bytes > coalesceBytes || more.count > batch.MaxMessages) {
			break
		}
		total = more
	}
	requests = slices.Clone(o.waiting[:count])
	o.waiting = slices.Delete(o.waiting, 0, count)
	return requests, total
}

// putBack undoes take, for a batch that its epoch had no slot for.
func (o *Outbox) putBack(requests []*request) {
	o.mu.Lock()
	o.waiting = slices.Concat(requests, o.waiting)
	o.mu.Unlock()
	for _, r := range requests {
		r.wake.Raise()
	}
}

// A request is one call's messages, which stay in the caller's memory until sealed.
type request struct {
	payloads [][]byte
	load

	wake  task.Signal
	done  atomic.Bool // set after the two below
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
	if len(payloads) > batch.MaxMessages {
		return nil, fmt.Errorf("%w: a batch of %d messages is over the limit of %d", ErrTooLarge, len(payloads), batch.MaxMessages)
	}
	r := &request{payloads: payloads, wake: task.NewSignal()}
	for _, payload := range payloads {
		if len(payload) > batch.MaxBytes {
			return nil, fmt.Errorf("%w: a message of %d bytes is over the limit of 4 MiB (%d bytes)", ErrTooLarge, len(payload), batch.MaxBytes)
		}
		r.load = r.plus(load{1, len(payload), batch.Size(payload)})
		if r.bytes > batch.MaxBytes {
			return nil, fmt.Errorf("%w: the messages of a batch together are over the limit of 4 MiB (%d bytes)", ErrTooLarge, batch.MaxBytes)
		}
	}
	return r, nil
}

func (r *request) finish(first uint64, err error) {
	r.first, r.err = first, err
	r.done.Store(true)
	r.wake.Raise()
}
