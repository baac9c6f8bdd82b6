package adversary

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

var waitTimeout = flag.Duration("wait", 2*time.Minute, "how long a test may wait; less helps when it is meant to fail")

// A fixture is a test group whose last members are faulty.
type fixture struct {
	*testgroup.Group
	ctx       context.Context
	correct   int // how many members are correct
	attackers []*Member
	sent      uint64 // messages that every correct member must deliver
}

func newFixture(t testing.TB, size, faulty int) *fixture {
	return newFixtureWithOrder(t, size, faulty, keys.CausalOrder)
}

func newFixtureWithOrder(t testing.TB, size, faulty int, order keys.Order) *fixture {
	testhost.Parallel(t)
	g := testgroup.DealWithOrder(t, size, order)
	g.Timeout = *waitTimeout
	return &fixture{Group: g, ctx: g.Bounded(), correct: size - faulty}
}

// startGroup starts a group with one attacker for each behaviour.
func startGroup(t testing.TB, size int, behaviours ...Behaviour) *fixture {
	s := newFixture(t, size, len(behaviours))
	var opts []node.Option
	for _, b := range behaviours {
		opts = append(opts, s.startAttacker(b))
	}
	s.startCorrect(opts...)
	return s
}

// startAttacker starts the next attacker, and returns the option with which a correct member finds it.
func (s *fixture) startAttacker(b Behaviour) node.Option {
	attacker, err := StartOn(libp2p.ChainOptions(testhost.Transport(s.TB), libp2p.ListenAddrs(testhost.Addr(s.TB))), s.Home(s.correct+len(s.attackers)), b)
	s.Check(err)
	s.Cleanup(func() { s.Check(attacker.Close()) })
	s.attackers = append(s.attackers, attacker)
	return node.WithPeers(attacker.Addr())
}

func (s *fixture) startCorrect(opts ...node.Option) {
	for i := range s.correct {
		s.Start(i, opts...)
	}
}

// until waits for a condition, and fails the test as soon as a correct member stops.
func (s *fixture) until(what string, holds func() bool) {
	s.Helper()
	s.Until(what, func() bool {
		for _, n := range s.Local.Running() {
			s.Check(n.Err())
		}
		return holds()
	})
}

// everywhere waits until a condition holds at each correct member.
func (s *fixture) everywhere(what string, holds func(member int) bool) {
	s.Helper()
	for i := range s.correct {
		s.until(what, func() bool { return holds(i) })
	}
}

func (s *fixture) publish(i int, text string) {
	s.Helper()
	s.Send(i, text)
	s.sent++
}

func (s *fixture) attackerPublishes(text string) {
	s.Helper()
	s.Check(s.attackers[0].Publish(s.ctx, []byte(text)))
	s.sent++
}

func (s *fixture) settle() {
	s.Helper()
	s.everywhere("all is delivered", func(i int) bool { return s.Node(i).Delivered() >= s.sent })
}

// history returns all that a correct member must have delivered, as NAME#SEQ TEXT.
func (s *fixture) history(i int) (lines []string) {
	s.Helper()
	for _, m := range s.Await(i, int(s.sent)) {
		lines = append(lines, fmt.Sprintf("%s#%d %s", m.Name, m.Seq, m.Data))
	}
	return lines
}

// finish makes every correct member publish once more. It then checks that they all still run, have delivered
// the same messages, and blame no correct member.
func (s *fixture) finish() {
	s.Helper()
	for i := range s.correct {
		s.publish(i, "still here")
	}
	s.settle()
	want := slices.Sorted(slices.Values(s.history(0)))
	for i, n := range s.Local.Running() {
		s.Check(n.Err())
		if got := slices.Sorted(slices.Values(s.history(i))); !slices.Equal(got, want) || n.Delivered() != s.sent {
			s.Errorf("%s delivered %d messages, %q; want %q", s.Local.Name(i), n.Delivered(), got, want)
		}
		s.requireBlameless(i)
	}
}

// requireBlameless fails if a correct member has counted a fault against member i.
func (s *fixture) requireBlameless(i int) {
	s.Helper()
	for at := range s.correct {
		if view := s.View(at, i); view.Faults > 0 {
			s.Errorf("%s blames %s: %s", s.Local.Name(at), view.Name, view.LastFault)
		}
	}
}
