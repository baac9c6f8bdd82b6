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
type budget struct {
	turn   semaphore
	paidAt time.Time // when the work so far will have been paid for; guarded by turn
}

func newBudget() *budget { return &budget{turn: make(semaphore, 1)} }

// spend waits until the asker has paid for its earlier work, and then charges it what price returns. An asker
// that gives up waiting has caused no work, and owes nothing.
func (s *Service) spend(ctx context.Context, b *budget, price func() int) error {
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
	seconds := float64(price()) / s.load.rate(now, s.store.Summary().Delivered)
	b.paidAt = b.paidAt.Add(time.Duration(seconds * float64(time.Second)))
	return nil
}

// costOf returns the work of reading and hashing batches.
func costOf(batches []store.Batch, filter topic.Filter) (cost int) {
	for _, b := range batches {
		cost += batchCost + b.Size + b.Messages*(messageCost+patternCost*len(filter))
	}
	return cost
}

// A loadMeter tells how busy the group is, so that signing yields to the broadcast.
type loadMeter struct {
	mu        sync.Mutex
	at        time.Time
	delivered uint64 // at that time
	perSecond float64
}

// rate returns how much work an asker may cause in a second.
func (m *loadMeter) rate(now time.Time, delivered uint64) float64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	if elapsed := now.Sub(m.at); elapsed >= loadPeriod && delivered >= m.delivered {
		m.perSecond = float64(delivered-m.delivered) / elapsed.Seconds()
		m.at, m.delivered = now, delivered
	}
	if m.perSecond == 0 {
		return idleRate
	}
	return min(busyRate*busyMessages/min(m.perSecond, busyMessages), idleRate)
}
