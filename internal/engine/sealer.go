package engine

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// The sealer packs what waits in the outbox into batches, and has them encrypted.
type sealer struct {
	*core.Sealer
	flight      *pace.Flight
	ring        *keys.Keyring
	outbox      *Outbox
	mail        mailbox
	spools      chan<- spooling
	started     <-chan struct{}
	windowMoved task.Signal
	stop        task.Signal // the epoch is closing

	// A lone caller that publishes steadily does its waiting for the pacer after its batch is
	// sealed, not before. The pace is the same, but what it gathers meanwhile leaves at once.
	resting *request
}

func (s *sealer) run(ctx context.Context) error {
	if err := task.Await(ctx, ctx, s.started); err != nil {
		return err
	}
	if err := s.sealUntilStopped(ctx); err != nil {
		return err
	}
	// By the same queue as the batches, so after them all.
	return s.mail.inputs.post(ctx, message{event: core.SealingEnded{}})
}

func (s *sealer) sealUntilStopped(ctx context.Context) error {
	timer := time.NewTimer(0)
	defer timer.Stop()
	defer s.endRest()
	for prepared := false; len(s.stop) == 0; {
		weight := s.outbox.weight()
		waiting := weight > 0
		if !waiting && s.resting != nil {
			weight = min(s.resting.encoded, coalesceBytes)
		}
		room := s.HasRoom()
		underWay, wait := s.flight.State(time.Now(), weight)
		if waiting || wait <= 0 {
			s.endRest()
		}
		var alarm <-chan time.Time
		switch {
		case s.Owes() && room:
			sealed, err := s.Reseal(time.Now())
			if err == nil {
				err = s.propose(ctx, sealed, nil)
			}
			if err != nil {
				return err
			}
			continue
		case waiting && room && wait <= 0:
			if err := s.seal(ctx); err != nil {
				return err
			}
			prepared = false
			continue
		case waiting && room, s.resting != nil:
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
		case <-alarm:
			if underWay == 0 && s.outbox.Len() == 0 {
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

func (s *sealer) endRest() {
	if s.resting != nil {
		close(s.resting.turn)
		s.resting = nil
	}
}

func (s *sealer) seal(ctx context.Context) error {
	requests, total := s.outbox.take()
	if len(requests) == 0 {
		return nil // withdrawn meanwhile
	}
	if r := requests[0]; len(requests) == 1 && r.kept == nil && s.flight.Steady(time.Now()) {
		r.turn, s.resting = make(chan struct{}), r
	}
	buffer, sealed := pack(versionOf(s.ring), requests, total)
	return s.propose(ctx, s.Seal(time.Now(), buffer, sealed), requests)
}

func versionOf(ring *keys.Keyring) batch.Version { return batch.Version(ring.Group().Protocol()) }

// pack returns a buffer to seal, and what the store must know of it.
func pack(version batch.Version, requests []*request, total load) (buffer []byte, sealed store.Sealed) {
	header := batch.Header{Time: time.Now()}
	for _, r := range requests {
		for _, run := range r.runs {
			header.Runs = header.Runs.Add(run)
		}
		if r.keyed != nil {
			sealed.Keyed = append(sealed.Keyed, store.Keyed{Key: r.keyed.Key, Content: r.keyed.Content, Place: sealed.Messages})
		}
		sealed.Messages += r.count
	}
	start := version.AppendHeader(nil, header)
	buffer = append(make([]byte, keys.SealPrefix, len(start)+total.encoded+keys.SealOverhead), start...)
	for _, r := range requests {
		buffer = r.appendTo(buffer)
	}
	return buffer, sealed
}

func (s *sealer) propose(ctx context.Context, e core.Sealed, requests []*request) error {
	if e.Spool == nil {
		return s.mail.inputs.post(ctx, message{event: e, requests: requests})
	}
	// Waiting keeps a smaller batch from overtaking this one.
	done := make(chan struct{})
	s.spools <- spooling{e.Spool, message{event: e, requests: requests, done: done}}
	return s.mail.inputs.await(ctx, done)
}
