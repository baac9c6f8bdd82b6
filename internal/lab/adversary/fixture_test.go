package adversary

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/node"
)

var patience = flag.Duration("patience", 2*time.Minute, "how long a test may wait; less helps when it is meant to fail")

// A scene is a group whose last members are faulty.
type scene struct {
	testing.TB
	ctx      context.Context
	group    *localgroup.Group
	correct  int // how many
	villains []*Member
	sent     uint64 // messages that every correct member must deliver
}

func newScene(t testing.TB, size, faulty int) *scene {
	if test, ok := t.(*testing.T); ok {
		test.Parallel()
	}
	group, err := localgroup.New(t.TempDir(), size)
	ctx, cancel := context.WithTimeout(t.Context(), *patience)
	t.Cleanup(cancel)
	s := &scene{TB: t, ctx: ctx, group: group, correct: size - faulty}
	s.check(err)
	t.Cleanup(func() { s.check(group.Close()) })
	return s
}

// play starts a group with one villain for each behaviour.
func play(t testing.TB, size int, behaviours ...Behaviour) *scene {
	s := newScene(t, size, len(behaviours))
	var opts []node.Option
	for _, b := range behaviours {
		opts = append(opts, s.startVillain(b))
	}
	s.startCorrect(opts...)
	return s
}

// startVillain returns the option with which a correct member finds it.
func (s *scene) startVillain(b Behaviour) node.Option {
	villain, err := Start(s.group.Home(s.correct+len(s.villains)), b)
	s.check(err)
	s.Cleanup(func() { s.check(villain.Close()) })
	s.villains = append(s.villains, villain)
	return node.WithPeers(villain.Addr())
}

func (s *scene) startCorrect(opts ...node.Option) {
	for i := range s.correct {
		_, err := s.group.Start(s.ctx, i, opts...)
		s.check(err)
	}
}

func (s *scene) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// until also fails the test as soon as a correct member stops.
func (s *scene) until(what string, holds func() bool) {
	s.Helper()
	for !holds() {
		for _, n := range s.group.Running() {
			s.check(n.Err())
		}
		if task.Sleep(s.ctx, retryPause) != nil {
			s.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (s *scene) everywhere(what string, holds func(*node.Node) bool) {
	s.Helper()
	for _, n := range s.group.Running() {
		s.until(what, func() bool { return holds(n) })
	}
}

// viewOf returns what n makes of member i.
func (s *scene) viewOf(n *node.Node, i int) node.MemberStatus {
	members := n.Status().Members
	return members[slices.IndexFunc(members, func(m node.MemberStatus) bool { return m.Name == s.group.Name(i) })]
}

func (s *scene) publish(i int, text string) {
	s.Helper()
	_, err := s.group.Node(i).Publish(s.ctx, []byte(text))
	s.check(err)
	s.sent++
}

func (s *scene) villainPublishes(text string) {
	s.Helper()
	s.check(s.villains[0].Publish(s.ctx, []byte(text)))
	s.sent++
}

func (s *scene) settle() {
	s.Helper()
	s.everywhere("all is delivered", func(n *node.Node) bool { return n.Delivered() >= s.sent })
}

// history returns the first messages that n delivered, as NAME#SEQ TEXT.
func (s *scene) history(n *node.Node) (lines []string) {
	s.Helper()
	for m, err := range n.Messages(s.ctx, 1) {
		s.check(err)
		if lines = append(lines, fmt.Sprintf("%s#%d %s", m.Name, m.Seq, m.Data)); m.Index == s.sent {
			break
		}
	}
	return lines
}

// finish has every correct member publish once more, and judges them.
func (s *scene) finish() {
	s.Helper()
	for i := range s.correct {
		s.publish(i, "still here")
	}
	s.judge()
}

// judge requires that the correct members run, agree, and blame none of their own.
func (s *scene) judge() {
	s.Helper()
	s.settle()
	want := slices.Sorted(slices.Values(s.history(s.group.Node(0))))
	for i, n := range s.group.Running() {
		s.check(n.Err())
		if got := slices.Sorted(slices.Values(s.history(n))); !slices.Equal(got, want) || n.Delivered() != s.sent {
			s.Errorf("%s delivered %d messages, %q; want %q", s.group.Name(i), n.Delivered(), got, want)
		}
		for other := range s.correct {
			if view := s.viewOf(n, other); view.Faults > 0 {
				s.Errorf("%s blames %s: %s", s.group.Name(i), view.Name, view.LastFault)
			}
		}
	}
}
