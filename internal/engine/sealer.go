package engine

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/keys"
)

// The sealer is the goroutine that moves calls out of the outbox. It seals a batch whenever the pacer and the
// window allow one. Between batches it puts calls in the publish queue, so that their callers need not wait
// for the next batch.
type sealer struct {
	*core.Sealer
	inFlight    *pace.InFlight
	ring        *keys.Keyring
	outbox      *Outbox
	mail        mailbox
	spools      chan<- spoolJob
	started     <-chan struct{}
	windowMoved task.Signal
	stop        task.Signal // raised when the epoch is closing

	taken []*request // requests taken from the outbox for the event that is being made

	// While a batch is being spooled, the next batch must wait, or it could reach the core first. If the spooled
	// batch holds calls straight from the outbox, spoolAccepts is set. New entries of the publish queue must then
	// wait too, because their seqs come after the seqs of those calls.
	spooled      <-chan struct{} // closed once the core has the spooled batch; nil if there is none
	spoolAccepts bool
}

func (s *sealer) run(ctx context.Context) error {
	if err := task.Await(ctx, ctx, s.started); err != nil {
		return err
	}
	if err := s.sealUntilStopped(ctx); err != nil {
		return err
	}
	if s.spooled != nil {
		if err := s.mail.inputs.await(ctx, s.spooled); err != nil {
			return err
		}
	}
	// SealingEnded goes through the same queue as the batches, so it arrives after all of them.
	return s.mail.inputs.post(ctx, message{event: core.SealingEnded{}})
}

func (s *sealer) sealUntilStopped(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for prepared := false; len(s.stop) == 0; {
		waiting, blocked := s.outbox.Waiting()
		size := min(s.Queued().Encoded+waiting.Encoded, core.BatchBytes)
		underWay, wait := s.inFlight.State(time.Now(), size)
		canSeal := size > 0 && s.spooled == nil && s.HasRoom()
		if canSeal && wait <= 0 {
			if err := s.seal(ctx); err != nil {
				return err
			}
			prepared = false
			continue
		}
		// A message that goes through the publish queue is written twice: to the queue, and again in its batch.
		// That is not worthwhile if no caller is blocked, or if the waiting calls are large enough to make a good
		// batch by themselves.
		if blocked && waiting.Encoded <= largeCall && !s.spoolAccepts {
			if err := s.enqueue(ctx); err != nil {
				return err
			}
		}
		var alarm <-chan time.Time
		switch {
		case canSeal:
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
		case <-s.windowMoved:
		case <-s.spooled:
			s.spooled, s.spoolAccepts = nil, false
		case <-alarm:
			if !canSeal && len(s.outbox.filled) == 0 {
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

func (s *sealer) take(accept func(*core.Call) bool) { s.taken = s.outbox.take(accept) }

// accepting wraps an event in a message, together with the requests that were just taken from the outbox for
// it.
func (s *sealer) accepting(event core.Event) message {
	m := message{event: event, requests: s.taken}
	s.taken = nil
	return m
}

func (s *sealer) enqueue(ctx context.Context) error {
	e, ok := s.Enqueue(time.Now(), s.take)
	if !ok {
		return nil // the publish queue is full
	}
	return s.mail.inputs.post(ctx, s.accepting(e))
}

func (s *sealer) seal(ctx context.Context) error {
	e, ok := s.Seal(time.Now(), s.take)
	if !ok {
		return nil // the waiting calls were withdrawn meanwhile
	}
	m := s.accepting(e)
	if e.Spool == nil {
		return s.mail.inputs.post(ctx, m)
	}
	done := make(chan struct{})
	m.done, s.spooled, s.spoolAccepts = done, done, len(m.requests) > 0
	s.spools <- spoolJob{e.Spool, m}
	return nil
}
