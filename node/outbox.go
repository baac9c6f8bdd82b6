package node

import (
	"slices"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/batch"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// The outbox seals waiting messages into batches. It holds no copy of them, so its
// size is bounded by the callers that are blocked in Publish.
type outbox struct {
	*Node
	wake chan struct{}

	mu                sync.Mutex
	waiting           []*request
	sealed, delivered uint64 // our slots
	pacer             pacer
}

func newOutbox(n *Node, own protocol.Progress) *outbox {
	return &outbox{
		Node: n, wake: make(chan struct{}, 1),
		sealed: own.Proposed, delivered: own.Delivered, pacer: newPacer(n.group.Size()),
	}
}

func (o *outbox) add(r *request) {
	o.mu.Lock()
	o.waiting = append(o.waiting, r)
	first := len(o.waiting) == 1
	o.mu.Unlock()
	if first {
		o.poke()
	}
}

// withdraw takes a request back, unless it is already being sealed.
func (o *outbox) withdraw(r *request) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	i := slices.Index(o.waiting, r)
	if i >= 0 {
		o.waiting = slices.Delete(o.waiting, i, i+1)
	}
	return i >= 0
}

func (o *outbox) onDelivered(slot uint64) {
	o.mu.Lock()
	o.delivered = slot
	o.pacer.onDelivered(slot, time.Now())
	o.mu.Unlock()
	o.poke()
}

// sealedAt returns when a recent slot of ours was sealed, if that was in this run.
func (o *outbox) sealedAt(slot uint64) (time.Time, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.pacer.sealedAt(slot)
}

func (o *outbox) poke() {
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (o *outbox) run() error {
	if o.await(o.ctx, o.mesh.Started()) != nil {
		return nil
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for prepared := false; ; {
		requests, slot, wait, idle := o.take()
		if len(requests) > 0 {
			if err := o.seal(slot, requests); err != nil {
				return err
			}
			prepared = false
			continue
		}
		if idle && !prepared {
			wait = prepareAfter
		}
		if timer.Stop(); wait > 0 {
			timer.Reset(wait)
		}
		select {
		case <-o.wake:
		case <-timer.C:
			if idle {
				o.ring.Prepare()
				prepared = true
			}
		case <-o.ctx.Done():
			return nil
		}
	}
}

// take returns the requests for our next slot, if it is time to fill it. Otherwise
// it says how long to wait, where zero means until woken.
func (o *outbox) take() (requests []*request, slot uint64, wait time.Duration, idle bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	underWay, now := o.sealed-min(o.delivered, o.sealed), time.Now()
	if len(o.waiting) == 0 || underWay >= protocol.Window {
		return nil, 0, 0, underWay == 0
	}
	if wait := o.pacer.wait(now); underWay > 0 && wait > 0 {
		return nil, 0, wait, false
	}
	count, total := 1, o.waiting[0].load
	for ; count < len(o.waiting); count++ {
		if total = total.plus(o.waiting[count].load); total.bytes > coalesceBytes || total.count > MaxBatchMessages {
			break
		}
	}
	requests = slices.Clone(o.waiting[:count])
	o.waiting = slices.Delete(o.waiting, 0, count)
	o.sealed++
	o.pacer.onSealed(o.sealed, now, underWay == 0)
	return requests, o.sealed, 0, false
}

func (o *outbox) seal(number uint64, requests []*request) error {
	var total load
	for _, r := range requests {
		total = total.plus(r.load)
	}
	buffer := make([]byte, keys.SealPrefix, total.encoded+keys.SealOverhead)
	for _, r := range requests {
		for _, payload := range r.payloads {
			buffer = batch.Append(buffer, payload)
		}
	}
	slot, c, l := protocol.Slot{Sender: o.self, Number: number}, o.ring.Seal(number, buffer), o.loop
	return l.post(o.ctx, l.inputs, func() error {
		if err := l.machine.Propose(slot, c.Digest); err != nil {
			return err
		}
		l.hold(slot, c)
		l.next.requests = append(l.next.requests, requests...)
		l.next.Published += uint64(total.count)
		return nil
	})
}
