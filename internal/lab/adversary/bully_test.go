package adversary

import (
	"context"
	"errors"
	"testing"

	"github.com/bcrb-net/bcrb/protocol"
)

func TestBullyFillsItsWindowAndBreaksNoRule(t *testing.T) {
	s := newScene(t, 4, 1)
	found := s.startVillain(Withhold{})
	bully := s.villains[0]
	ctx, stop := context.WithCancel(s.ctx)
	defer stop()
	ended := make(chan error, 1)
	go func() { ended <- bully.Bully(ctx, 1) }()
	s.until("its window is full, though nobody answers", func() bool { return bully.Score().Tried == protocol.Window })

	s.startCorrect(found)
	s.check(bully.AwaitShares(s.ctx, manySlots))
	stop()
	if err := <-ended; !errors.Is(err, context.Canceled) {
		t.Errorf("it ended with %v", err)
	}
	for _, n := range s.group.Running() {
		if view := s.viewOf(n, 3); view.Faults > 0 {
			t.Errorf("counted a %s", view.LastFault)
		}
	}
}
