package node_test

import (
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/gate"
)

// Nobody hears node4's log, so its batch is void.
func TestVoidBatchKeepsItsSeqThroughAChangeAndARestart(t *testing.T) {
	t.Parallel()
	c := newGatedCrew(t, 4)
	c.deliver("node4", "heard")
	for _, name := range firstThree {
		c.gates[name].Shut(gate.Log, c.node("node4").ID())
	}
	seq, err := c.say("node4", "unheard")
	c.check(err)
	c.fail(c.node("node4").AwaitChange(c.patient(), c.change(firstThree, nil)))
	c.stop("node4")
	c.start("node4")
	if s := c.node("node4").Status(); s.Pending != 1 || s.Delivered != 1 {
		t.Fatalf("status is %+v", s)
	}
	for _, name := range firstThree {
		c.gates[name].Open()
	}
	if next := c.deliver("node4", "heard again"); next != seq+1 {
		t.Errorf("seq %d follows %d", next, seq)
	}
	c.audit(c.names()...)
}
