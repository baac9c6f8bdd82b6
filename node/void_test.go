package node_test

import (
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
)

// Nobody hears node4's log, so its batch is void.
func TestVoidBatchKeepsItsSeqThroughAChangeAndARestart(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newGated(t, 4)
		g.Deliver(node4, "heard")
		unmute := muteNode4(g)
		seq := g.Send(node4, "unheard")
		g.AwaitChange(g.Change(firstThree, nil), node4)
		g.Restart(node4)
		if s := g.Node(node4).Status(); s.Pending != 1 || s.Delivered != 1 {
			t.Fatalf("status is %+v", s)
		}
		unmute()
		if next := g.Deliver(node4, "heard again"); next != seq+1 {
			t.Errorf("seq %d follows %d", next, seq)
		}
		g.Audit()
	})
}
