package signing

import (
	"context"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/internal/store"
)

// A budget limits the rate of the work that one asker causes: a peer, or all of this node's own callers.
//
// Each asker has two budgets. The ordinary budget pays for proofs and old pages, and shrinks as the group gets
// busier. The leading budget pays for the pages of the reader that is furthest ahead. It grows with the rate of
// deliveries, so that one stream of pages can keep up with any load, whatever else is asked.
type budget struct {
	leading bool
	turn    semaphore
	paidAt  time.Time // when the work so far will have been paid for; guarded by turn
}

func newBudget(leading bool) *budget { return &budget{leading: leading, turn: make(semaphore, 1)} }

// spend waits until the asker has paid for its earlier work, and then charges it what price returns. An asker pays
// with time: the work divided by the budget's rate. An asker that gives up waiting has caused no work, and owes
// nothing.
func (s *Service) spend(ctx context.Context, b *budget, price func() int64) error {
	if err := b.turn.acquire(ctx); err != nil {
		return err
	}
	defer b.turn.release()
	if wait := time.Until(b.paidAt.Add(-burstTime)); wait > 0 {
		if err := task.Sleep(ctx, wait); err != nil {
			return err
		}
	}
	now := time.Now()
	if b.paidAt.Before(now) {
		b.paidAt = now
	}
	seconds := float64(price()) / s.load.rate(now, s.store.DeliveredVolume(), b.leading)
	b.paidAt = b.paidAt.Add(max(time.Duration(seconds*float64(time.Second)), leastCharge))
	return nil
}

// costOf returns the work of reading and hashing batches.
func costOf(batches []store.Batch, filter topic.Filter) int64 {
	var v store.Volume
	v.Add(batches)
	return workOf(v) + v.Messages*patternCost*int64(len(filter))
}

func workOf(v store.Volume) int64 { return v.Batches*batchCost + v.Messages*messageCost + v.Bytes }

// A loadMeter tells how busy the group is.
type loadMeter struct {
	mu             sync.Mutex
	at             time.Time
	delivered      store.Volume // by that time
	messages, work float64      // delivered in a second, just before that time
}

// rate returns how much work a budget allows in a second.
func (m *loadMeter) rate(now time.Time, delivered store.Volume, leading bool) float64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	if elapsed := now.Sub(m.at); elapsed >= loadPeriod && delivered.Messages >= m.delivered.Messages {
		m.messages = float64(delivered.Messages-m.delivered.Messages) / elapsed.Seconds()
		m.work = float64(workOf(delivered)-workOf(m.delivered)) / elapsed.Seconds()
		m.at, m.delivered = now, delivered
	}
	rate := float64(idleRate)
	if m.messages > 0 {
		rate = min(rate, busyRate*max(busyMessages/m.messages, 1))
	}
	if leading {
		rate += leadingFactor * m.work
	}
	return rate
}
