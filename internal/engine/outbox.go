package engine

import (
	"context"
	"slices"
	"sync"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/store"
)

// An Outbox holds publish calls in memory until the sealer takes them and gives them seqs. It belongs to the
// node, and outlives each epoch's engine. Its memory is bounded: Publish copies nothing and blocks its caller,
// and the copies made by PublishAsync are limited to maxAsyncMemory.
type Outbox struct {
	filled    task.Signal
	lookUpKey KeyLookup

	mu      sync.Mutex
	waiting []*request
	total   core.Load // of the waiting requests
	blocked int       // how many waiting requests have a caller blocked in Publish
	async   asyncState
	claims  map[store.Hash]chan struct{} // idempotency keys in use; a channel is closed on release

	closing sync.Once
	closed  chan struct{}
	cause   error // why the outbox was closed; set before the channel is closed
}

// NewOutbox returns an empty outbox.
func NewOutbox(lookUpKey KeyLookup) *Outbox {
	return &Outbox{filled: task.NewSignal(), lookUpKey: lookUpKey, claims: map[store.Hash]chan struct{}{}, closed: make(chan struct{})}
}

// An Envelope holds the topic and the idempotency key of one call. The caller must have validated both.
type Envelope struct{ Topic, Key string }

// Close makes all waiting and future calls fail with cause. Only the first Close has an effect. Stop every engine
// that uses this outbox first. That ensures that a request which has not finished by then was never written.
func (o *Outbox) Close(cause error) {
	o.closing.Do(func() {
		o.cause = cause
		close(o.closed)
	})
}

// Publish waits until the messages are on disk, and returns the seq of the first. After a [WriteError] the
// messages may or may not be sent. Any other error means that they will not be.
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

// Waiting returns the total size of the calls that have no seq yet, and whether any caller is blocked in
// Publish on one of them.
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

// grow adds to the total of the waiting calls. It wakes the sealer for the first message, and again whenever
// the total has grown enough to change the pacer's decision. The caller must hold the mutex.
func (o *Outbox) grow(more core.Load) {
	before := o.total
	o.total = before.Plus(more)
	if before.Messages == 0 || before.Encoded < core.BatchBytes && before.Encoded/repaceEvery != o.total.Encoded/repaceEvery {
		o.filled.Raise()
	}
}

// withdraw removes a blocked caller's request from the outbox. It returns false if the sealer has already
// taken the request.
func (o *Outbox) withdraw(r *request) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	i := slices.Index(o.waiting, r)
	if i >= 0 {
		o.waiting, o.total, o.blocked = slices.Delete(o.waiting, i, i+1), o.total.Minus(r.Load), o.blocked-1
		o.filled.Raise() // the calls after it may fit in the publish queue
	}
	return i >= 0
}

// take removes and returns requests, oldest first, until accept refuses one.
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
