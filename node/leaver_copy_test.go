package node_test

import (
	"context"
	"errors"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
)

// stalledCopy returns a group in which node2 has joined node1. node2 cannot copy the group's one message
// until node1 is started again.
func stalledCopy(t *testing.T) *testgroup.Group {
	g := newGated(t, 1)
	g.Deliver(node1, "before node2")
	withholdHistory(g, node1)
	g.Change(g.Members(), g.Add(1))
	if g.Node(node2).Status().HistoryComplete {
		t.Fatal("node2 has copied from a member that serves no history")
	}
	return g
}

// A later newcomer may need the removed member's history. So the removed member goes on copying for as long
// as that newcomer does.
func TestMemberRemovedWhileCopyingMayFinish(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := stalledCopy(t)
		g.Change(g.Members(), g.Add(1), node2)
		g.Stop(node3, node2, node1)
		g.Start(node1)
		g.Start(node2)
		g.Until("the leaver has finished copying", func() bool { return g.Node(node2).Status().HistoryComplete })
		if s := g.Node(node2).Status(); s.Oldest != 1 || !s.Left || s.Released {
			t.Errorf("its status is %+v", s)
		}

		// A program that exits at a reader's error must not stop a leaver that is still needed.
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		for _, err := range g.Node(node2).Messages(ctx, 1) {
			if cancel(); errors.Is(err, node.ErrLeft) {
				t.Error("a follower was ended before the release")
			}
		}
	})
}

// Nobody serves history to a released member. If its copying did not end, its readers would wait for ever.
func TestReleaseEndsTheCopying(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := stalledCopy(t)
		g.Deliver(node2, "its own")
		g.Change(g.Members(), nil, node2)
		for m, err := range g.Node(node2).Messages(g.Bounded(), 0) {
			g.Check(err)
			if string(m.Data) != "its own" {
				t.Errorf("its oldest message is %q", m.Data)
			}
			break
		}
		g.Restart(node2)
		awaitNote(g, node2, "released before it had copied")
		if s := g.Node(node2).Status(); s.HistoryComplete || s.Uncopied != 1 {
			t.Errorf("its status is %+v", s)
		}
	})
}
