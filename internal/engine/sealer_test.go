package engine

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/core"
)

// The test stands in for the runner and the writer.
func TestALoneCallerWaitsForThePacerAfterItsBatchIsSealed(t *testing.T) {
	for name, c := range map[string]struct {
		sinceLast time.Duration
		end       func(*sealer)
	}{
		"until delivery": {0, func(s *sealer) {
			s.flight.OnDelivered(2, time.Now())
			s.windowMoved.Raise()
		}},
		"until closing":      {0, func(s *sealer) { s.stop.Raise() }},
		"not if it is quiet": {3 * time.Hour, nil},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSolo(t)
			ctx, cancel := context.WithCancel(t.Context())
			var running sync.WaitGroup
			defer running.Wait()
			defer cancel()
			ring := s.cfg.Keyring
			decider, err := core.New(time.Now(), core.Config{Members: 1, Store: s.cfg.Store, Keys: ring})
			s.check(err)
			sealer := &sealer{flight: decider.Flight(), ring: ring, outbox: s.cfg.Outbox, mail: newMailbox(ctx, 1), windowMoved: task.NewSignal(), stop: task.NewSignal()}
			sealer.Sealer, err = decider.NewSealer()
			s.check(err)
			last := time.Now().Add(-c.sinceLast)
			sealer.flight.OnDelivered(sealer.flight.Launch(last), last.Add(time.Hour)) // a batch takes an hour

			accepted := s.publish()
			s.until("the message waits", func() bool { return s.cfg.Outbox.Len() == 1 })
			r := s.cfg.Outbox.waiting[0]
			running.Go(func() { _ = sealer.sealUntilStopped(ctx) }) // it fails only as ctx ends
			<-sealer.mail.inputs.messages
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
