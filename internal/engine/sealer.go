package engine

import (
	"context"
	"fmt"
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
	sieve   *sieve
	mail    mailbox
	spools  chan<- spooling
	started <-chan struct{}
	stop    task.Signal // the epoch is closing
	owed    [][]byte    // the plaintexts of our void batches, which come before anything new

	// A lone caller that publishes steadily does its waiting for the pacer after its batch is
	// sealed, not before. The pace is the same, but what it gathers meanwhile leaves at once.
	resting *request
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
	defer s.endRest()
	for prepared := false; len(s.stop) == 0; {
		weight := s.outbox.weight()
		waiting := weight > 0
		if !waiting && s.resting != nil {
			weight = min(s.resting.encoded, coalesceBytes)
		}
		underWay, wait := s.flight.state(time.Now(), weight)
		if waiting || wait <= 0 {
			s.endRest()
		}
		var alarm <-chan time.Time
		switch {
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
		case waiting && underWay < protocol.Window, s.resting != nil:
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
	if r := requests[0]; len(requests) == 1 && r.kept == nil && s.flight.steady(time.Now()) {
		r.turn, s.resting = make(chan struct{}), r
	}
	buffer, sealed := pack(versionOf(s.ring), requests, total)
	return s.propose(ctx, buffer, sealed, requests)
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

// sealAgain draws a fresh seed, as every sealing does. With the old one, the shares for
// this batch would open the void one too.
func (s *sealer) sealAgain(ctx context.Context) error {
	plaintext := s.owed[0]
	s.owed[0], s.owed = nil, s.owed[1:]
	count, err := versionOf(s.ring).Count(plaintext)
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
	var spooled *store.Spooled
	fill := func(l *loop) error {
		if l.machine.Stopped() {
			l.tooLate = append(l.tooLate, requests...)
			return nil
		}
		if err := l.machine.Propose(slot, c.Digest); err != nil {
			return err
		}
		l.hold(slot, c, spooled)
		l.next.requests = append(l.next.requests, requests...)
		l.next.Sealed = append(l.next.Sealed, sealed)
		return nil
	}
	if !s.sieve.picks(c) {
		return s.mail.inputs.post(ctx, fill)
	}
	// Waiting keeps a smaller batch from overtaking this one.
	filled := make(chan struct{})
	spooled = &store.Spooled{Slot: slot, Ciphertext: c}
	s.spools <- spooling{spooled, func(l *loop) error {
		close(filled)
		return fill(l)
	}}
	return s.mail.inputs.await(ctx, filled)
}
