package engine

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/protocol"
)

// The test stands in for the loop and the writer.
func TestALoneCallerWaitsForThePacerAfterItsBatchIsSealed(t *testing.T) {
	for name, c := range map[string]struct {
		sinceLast time.Duration
		end       func(*sealer)
	}{
		"until delivery":     {0, func(s *sealer) { s.flight.onDelivered(1) }},
		"until closing":      {0, func(s *sealer) { s.stop.Raise() }},
		"not if it is quiet": {3 * time.Hour, nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSolo(t)
			ctx, cancel := context.WithCancel(t.Context())
			var running sync.WaitGroup
			defer running.Wait()
			defer cancel()
			sealer := &sealer{
				sieve: new(sieve),
				ring:  s.cfg.Keyring, outbox: s.cfg.Outbox, flight: newFlight(1, protocol.Progress{}),
				mail: newMailbox(ctx, 1), stop: task.NewSignal(),
			}
			sealer.flight.pacer.took, sealer.flight.pacer.lastSealed = time.Hour, time.Now().Add(-c.sinceLast)

			accepted := s.publish()
			s.until("the message waits", func() bool { return s.cfg.Outbox.Len() == 1 })
			r := s.cfg.Outbox.waiting[0]
			running.Go(func() { _ = sealer.sealUntilStopped(ctx) }) // it fails only as ctx ends
			<-sealer.mail.inputs.events
			r.finish(1, nil)
			if rests := r.turn != nil; rests != (c.end != nil) {
				t.Fatalf("the caller rests: %v", rests)
			}
			if c.end != nil {
				c.end(sealer)
			}
			if seq := <-accepted; seq != 1 {
				t.Errorf("got seq %d", seq)
			}
		})
	}
}
