package adversary

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

func TestMemberRateRestrainsABully(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const size, rate, each = 256 << 10, 32 << 10, 5
		s := newFixture(t, 4, 1)
		start := time.Now()
		s.startCorrect(s.startAttacker(Withhold{}), node.WithMemberRate(rate))
		ctx, stop := context.WithCancel(s.ctx)
		var bullying sync.WaitGroup
		bullying.Go(func() { _ = s.attackers[0].Bully(ctx, size) }) // Bully always returns an error
		defer bullying.Wait()
		defer stop()
		s.everywhere("the bully is named", func(at int) bool { return s.View(at, 3).HeldBack == "member_rate" })

		for i := range each * s.correct {
			s.publish(i%s.correct, fmt.Sprint(i))
		}
		for i := range s.correct {
			s.everywhere("the others get through", func(at int) bool { return s.View(at, i).Delivered == each })
		}
		for at := range s.correct {
			bully := s.View(at, 3)
			if most := 1 + uint64((time.Since(start)+time.Second).Seconds()*rate/size); bully.Delivered > most || bully.Faults > 0 {
				t.Errorf("the bully got %d batches through where the rate allows %d, with %d faults", bully.Delivered, most, bully.Faults)
			}
			for i := range s.correct {
				if view := s.View(at, i); view.HeldBack == "member_rate" {
					t.Errorf("%s is held back too", view.Name)
				}
			}
		}
	})
}

// The others commit small batches, while the victim is sent large ones for the same slots. Holding back its
// ECHOs cannot keep the large ones off the victim's disk, so the victim has to stop reading them.
func TestEquivocatorOverTheRateIsNotRead(t *testing.T) {
	s := newFixture(t, 4, 1)
	found := s.startAttacker(Equivocate{victimName, make([]byte, 256<<10)})
	s.tellVictimALie(s.startGated(found, node.WithMemberRate(1<<10)))
	s.until("the victim has counted the lie", func() bool { return s.View(victim, 3).LastFault == string(protocol.Equivocation) })
	for i := range 4 {
		s.attackerPublishes(fmt.Sprint(i))
		s.settle()
	}
	s.finish()
	if view := s.View(victim, 3); view.Faults != 1 || view.HeldBack != "member_rate" {
		t.Errorf("the victim read %d lies, and holds their sender back for %q", view.Faults, view.HeldBack)
	}
}
