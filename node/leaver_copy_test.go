package node_test

import (
	"context"
	"errors"
	"testing"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/node"
)

// stalledCopy returns a crew in which erin has joined node1, and cannot copy its one
// message until node1 is started again.
func stalledCopy(t *testing.T) (c *crew, startNode1 func()) {
	c = newCrew(t, 1)
	c.stop("node1")
	h, err := gate.NewHost(c.home("node1"))
	c.check(err)
	t.Cleanup(func() {
		c.stop(c.names()...)
		c.check(h.Close())
	})
	startNode1 = func() {
		n, err := node.Open(c.patient(), c.home("node1"), node.WithHost(h))
		c.check(err)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.nodes["node1"] = n
	}
	startNode1()
	c.deliver("node1", "before erin")
	h.RemoveStreamHandler(protocol.ID("/bcrb/history/" + c.node("node1").Group().FirstID().String()))
	c.change([]string{"node1"}, c.newcomers("erin"))
	if c.node("erin").Status().HistoryComplete {
		t.Fatal("erin has copied from a member that serves no history")
	}
	return c, startNode1
}

// The next newcomer may need its list, so a leaver copies for as long as that one does.
func TestMemberRemovedWhileCopyingMayFinish(t *testing.T) {
	t.Parallel()
	c, startNode1 := stalledCopy(t)
	c.change([]string{"node1", "erin"}, c.newcomers("frank"), "erin")
	c.stop("frank", "erin", "node1")
	startNode1()
	c.start("erin")
	c.until("the leaver has finished copying", func() bool { return c.node("erin").Status().HistoryComplete })
	if s := c.node("erin").Status(); s.Oldest != 1 || !s.Left || s.Released {
		t.Errorf("its status is %+v", s)
	}

	// A program that exits at a reader's error must not stop a leaver that is still needed.
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for _, err := range c.node("erin").Messages(ctx, 1) {
		if cancel(); errors.Is(err, node.ErrLeft) {
			t.Error("a follower was ended before the release")
		}
	}
}

// Nobody serves it any more, and its readers would wait for ever.
func TestReleaseEndsTheCopying(t *testing.T) {
	t.Parallel()
	c, _ := stalledCopy(t)
	c.deliver("erin", "its own")
	c.change([]string{"node1", "erin"}, nil, "erin")
	for m, err := range c.node("erin").Messages(c.patient(), 0) {
		c.fail(err)
		if string(m.Data) != "its own" {
			t.Errorf("its oldest message is %q", m.Data)
		}
		break
	}
	c.restart("erin")
	c.awaitNote("erin", "released before it had copied")
	if s := c.node("erin").Status(); s.HistoryComplete || s.Uncopied != 1 {
		t.Errorf("its status is %+v", s)
	}
}
