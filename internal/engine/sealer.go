package engine

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// The sealer packs what waits in the outbox into batches, and encrypts them.
type sealer struct {
	ring    *keys.Keyring
	outbox  *Outbox
	flight  *flight
	mail    mailbox
	started <-chan struct{}
	stop    task.Signal // the epoch is closing
	owed    [][]byte    // the plaintexts of our void batches, which come before anything new
}

// readOwed takes no more memory than the batches will, for they all fit in the window.
func readOwed(e *store.Epoch) (owed [][]byte, err error) {
	owed = make([][]byte, e.Owed())
	for i := range owed {
		if owed[i], err = e.OwedBatch(i); err != nil {
			return nil, err
		}
	}
	return owed, nil
}

func (s *sealer) run(ctx context.Context) error {
	if err := task.Await(ctx, ctx, s.started); err != nil {
		return err
	}
	if err := s.sealUntilStopped(ctx); err != nil {
		return err
	}
	s.owed = nil
	// By the same queue as the batches, so after them all.
	return s.mail.inputs.post(ctx, func(l *loop) error {
		s.outbox.putBack(l.tooLate)
		l.sealing, l.tooLate = false, nil
		return nil
	})
}

func (s *sealer) sealUntilStopped(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for prepared := false; len(s.stop) == 0; {
		underWay, wait := s.flight.state(time.Now())
		var alarm <-chan time.Time
		switch waiting := s.outbox.Len() > 0; {
		case len(s.owed) > 0 && underWay < protocol.Window:
			if err := s.sealAgain(ctx); err != nil {
				return err
			}
			continue
		case waiting && underWay < protocol.Window && wait <= 0:
			if err := s.seal(ctx); err != nil {
				return err
			}
			prepared = false
			continue
		case waiting && underWay < protocol.Window:
			timer.Reset(wait)
			alarm = timer.C
		case underWay == 0 && !prepared:
			timer.Reset(prepareAfter)
			alarm = timer.C
		default:
			timer.Stop()
		}
		select {
		case <-s.outbox.filled:
		case <-s.flight.landed:
		case <-alarm:
			if underWay == 0 {
				s.ring.Prepare()
				prepared = true
			}
		case <-s.stop:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (s *sealer) seal(ctx context.Context) error {
	requests, total := s.outbox.take()
	if len(requests) == 0 {
		return nil // withdrawn meanwhile
	}
	buffer := make([]byte, keys.SealPrefix, total.encoded+keys.SealOverhead)
	for _, r := range requests {
		buffer = r.appendTo(buffer)
	}
	return s.propose(ctx, buffer, store.Sealed{Messages: total.count}, requests)
}

// sealAgain draws a fresh seed, as every sealing does. With the old one, the shares for
// this batch would open the void one too.
func (s *sealer) sealAgain(ctx context.Context) error {
	plaintext := s.owed[0]
	s.owed[0], s.owed = nil, s.owed[1:]
	count, err := batch.Count(plaintext)
	if err != nil {
		return fmt.Errorf("a batch of ours from an earlier epoch: %w", err)
	}
	buffer := append(make([]byte, keys.SealPrefix, len(plaintext)+keys.SealOverhead), plaintext...)
	return s.propose(ctx, buffer, store.Sealed{Messages: count, Owed: true}, nil)
}

func (s *sealer) propose(ctx context.Context, buffer []byte, sealed store.Sealed, requests []*request) error {
	slot := protocol.Slot{Sender: s.ring.Self(), Number: s.flight.launch(time.Now())}
	c, key := s.ring.SealWithKey(slot.Number, buffer)
	sealed.Slot, sealed.Key = slot.Number, key
	return s.mail.inputs.post(ctx, func(l *loop) error {
		if l.machine.Stopped() {
			l.tooLate = append(l.tooLate, requests...)
			return nil
		}
		if err := l.machine.Propose(slot, c.Digest); err != nil {
			return err
		}
		l.hold(slot, c)
		l.next.requests = append(l.next.requests, requests...)
		l.next.Sealed = append(l.next.Sealed, sealed)
		return nil
	})
}

// A flight is our own batches between sealing and delivery. The sealer adds to it, the
// loop takes from it, and the writer times it.
type flight struct {
	landed task.Signal

	mu                sync.Mutex
	sealed, delivered uint64 // our slots
	pacer             pacer
}

func newFlight(members int, own protocol.Progress) *flight {
	return &flight{landed: task.NewSignal(), sealed: own.Proposed, delivered: own.Delivered, pacer: newPacer(members)}
}

// state returns how many batches are under way, and how long the next should wait.
func (f *flight) state(now time.Time) (underWay uint64, wait time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.sealed <= f.delivered {
		return 0, 0
	}
	return f.sealed - f.delivered, f.pacer.wait(now)
}

// launch returns the number of our next slot.
func (f *flight) launch(now time.Time) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	alone := f.sealed <= f.delivered
	f.sealed++
	f.pacer.onSealed(f.sealed, now, alone)
	return f.sealed
}

func (f *flight) onDelivered(slot uint64) {
	f.mu.Lock()
	f.delivered = slot
	f.pacer.onDelivered(slot, time.Now())
	f.mu.Unlock()
	f.landed.Raise()
}

// sealedAt returns when a recent slot of ours was sealed, if that was in this run.
func (f *flight) sealedAt(slot uint64) (time.Time, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pacer.sealedAt(slot)
}
