package engine

import (
	"context"
	"slices"
	"sync"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/store"
)

// An Outbox is where calls wait, in memory and with no seq, until the sealer takes them.
// Its size is bounded by the callers that
// are blocked in Publish, and by maxAsyncMemory. It belongs to no one engine.
type Outbox struct {
	filled    task.Signal
	lookUpKey KeyLookup

	mu      sync.Mutex
	waiting []*request
	total   core.Load // of those
	blocked int       // those of them whose caller is blocked in Publish
	async   asyncState
	claims  map[store.Hash]chan struct{} // the keys under way; each is closed as it ends

	closing sync.Once
	closed  chan struct{}
	cause   error // set before closed is
}

// NewOutbox returns an empty one.
func NewOutbox(lookUpKey KeyLookup) *Outbox {
	return &Outbox{filled: task.NewSignal(), lookUpKey: lookUpKey, claims: map[store.Hash]chan struct{}{}, closed: make(chan struct{})}
}

// An Envelope goes with the messages of one call. The caller has checked it.
type Envelope struct{ Topic, Key string }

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
func (o *Outbox) Publish(ctx context.Context, e Envelope, payloads [][]byte) (first uint64, err error) {
	r, err := newRequest(e.Topic, payloads)
	if err != nil {
		return 0, err
	}
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	if r.Keyed, first, err = o.claim(ctx, e, payloads); first > 0 || err != nil {
		return first, err
	}
	defer o.unclaim(r.Keyed)
	o.add(r)
	for cancelled := ctx.Done(); ; cancelled = nil {
		select {
		case <-r.finished:
			return r.result(nil)
		case <-cancelled:
			if o.withdraw(r) {
				return 0, ctx.Err()
			}
		case <-o.closed:
			o.withdraw(r)
			return r.result(o.cause)
		}
	}
}

// Waiting measures the calls that have no seq yet, and says whether a caller is blocked on one.
func (o *Outbox) Waiting() (total core.Load, blocked bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.total, o.blocked > 0
}

func (o *Outbox) add(r *request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.waiting = append(o.waiting, r)
	o.grow(r.Load)
	if o.blocked++; o.blocked == 1 {
		o.filled.Raise()
	}
}

// grow wakes the sealer for a first message, and whenever the pacer would see a
// difference. It needs the mutex.
func (o *Outbox) grow(more core.Load) {
	before := o.total
	o.total = before.Plus(more)
	if before.Messages == 0 || before.Encoded < core.BatchBytes && before.Encoded/repaceEvery != o.total.Encoded/repaceEvery {
		o.filled.Raise()
	}
}

// withdraw takes a blocked caller's request back, unless the sealer has it already.
func (o *Outbox) withdraw(r *request) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	i := slices.Index(o.waiting, r)
	if i >= 0 {
		o.waiting, o.total, o.blocked = slices.Delete(o.waiting, i, i+1), o.total.Minus(r.Load), o.blocked-1
		o.filled.Raise() // the calls behind it may fit in the queue
	}
	return i >= 0
}

// take removes the oldest requests, until accept refuses one.
func (o *Outbox) take(accept func(*core.Call) bool) (taken []*request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	count := 0
	for ; count < len(o.waiting) && accept(&o.waiting[count].Call); count++ {
		r := o.waiting[count]
		if o.total = o.total.Minus(r.Load); r.asyncOutbox == nil {
			o.blocked--
		}
	}
	taken = slices.Clone(o.waiting[:count])
	o.waiting = slices.Delete(o.waiting, 0, count)
	return taken
}
