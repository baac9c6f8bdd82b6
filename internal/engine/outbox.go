package engine

import (
	"context"
	"slices"
	"sync"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
)

// An Outbox is where messages wait for a slot. Its size is bounded by the callers that
// are blocked in Publish, and by maxCopied. It belongs to no one engine.
type Outbox struct {
	filled task.Signal
	recall Recall

	mu      sync.Mutex
	waiting []*request
	total   load // of those
	copied  copied
	cohort  cohort
	claims  map[store.Hash]chan struct{} // the keys under way; each is closed as it ends

	closing sync.Once
	closed  chan struct{}
	cause   error // set before closed is
}

// NewOutbox returns an empty one.
func NewOutbox(recall Recall) *Outbox {
	return &Outbox{filled: task.NewSignal(), recall: recall, claims: map[store.Hash]chan struct{}{}, closed: make(chan struct{})}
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
	if r.keyed, first, err = o.claim(ctx, e, payloads); first > 0 || err != nil {
		return first, err
	}
	defer o.unclaim(r.keyed)
	o.add(r)
	for cancelled := ctx.Done(); ; {
		select {
		case <-r.wake:
			if r.done.Load() {
				r.awaitTurn(ctx)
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

// Len returns how many messages are not sealed yet.
func (o *Outbox) Len() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.total.count
}

// A cohort is the calls in the last batch. If no other came while it was being written,
// and as many are waiting again, they are likely all the callers there are. Then the next
// batch cannot grow, and each of them loses by waiting.
type cohort struct {
	calls int
	last  *request
	alone bool
}

// weight is the size of the next batch, as the pacer should see it. It is zero if none waits.
func (o *Outbox) weight() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	weight := o.total.encoded
	if o.cohort.alone && len(o.waiting) >= o.cohort.calls {
		weight += o.cohort.calls * callBytes
	}
	return min(weight, coalesceBytes)
}

func (o *Outbox) add(r *request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waiting) == 0 {
		o.cohort.alone = o.cohort.last != nil && o.cohort.last.done.Load()
	}
	o.waiting = append(o.waiting, r)
	o.grow(r.load)
	if len(o.waiting) == o.cohort.calls {
		o.filled.Raise()
	}
}

// grow wakes the sealer for a first message, and whenever the pacer would see a
// difference. It needs the mutex.
func (o *Outbox) grow(more load) {
	before := o.total
	o.total = before.plus(more)
	if before.count == 0 || before.encoded < coalesceBytes && before.encoded/weighEvery != o.total.encoded/weighEvery {
		o.filled.Raise()
	}
}

// withdraw takes a request back, unless it is already being sealed.
func (o *Outbox) withdraw(r *request) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	i := slices.Index(o.waiting, r)
	if i >= 0 {
		o.waiting, o.total = slices.Delete(o.waiting, i, i+1), o.total.minus(r.load)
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
	o.waiting, o.total = slices.Delete(o.waiting, 0, count), o.total.minus(total)
	o.cohort = cohort{}
	if count > 1 && requests[count-1].kept == nil {
		o.cohort = cohort{calls: count, last: requests[count-1]}
	}
	return requests, total
}

// putBack undoes take, for a batch that its epoch had no slot for.
func (o *Outbox) putBack(requests []*request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.waiting = slices.Concat(requests, o.waiting)
	for _, r := range requests {
		o.grow(r.load)
		r.wake.Raise()
	}
}
