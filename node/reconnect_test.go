package node_test

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

var reconnections = flag.Int("reconnections", 40, "how many TestReconnectionsLeaveNothingBehind makes")

type resourceCounts struct{ goroutines, streams, descriptors int }

func countResources(nodes ...*node.Node) resourceCounts {
	descriptors, _ := os.ReadDir("/dev/fd") // none on Windows
	c := resourceCounts{goroutines: runtime.NumGoroutine(), descriptors: len(descriptors)}
	for _, n := range nodes {
		for _, conn := range n.OwnHost().Network().Conns() {
			c.streams += len(conn.GetStreams())
		}
	}
	return c
}

// This test is not parallel, because it counts the goroutines and descriptors of the whole process.
func TestReconnectionsLeaveNothingBehind(t *testing.T) {
	g := nodetest.New(t, 2)
	a, b := g.Node(0), g.Node(1)
	send(t, a, "0")
	g.Await(1, 1)
	before := countResources(a, b)
	for i := range *reconnections {
		seq := send(t, a, fmt.Sprint(i+1))
		noError(t, a.OwnHost().Network().ClosePeer(b.ID()))
		noError(t, a.AwaitDelivery(t.Context(), seq))
		waitFor(t, "they are linked again", func() bool { return a.Status().Ready && b.Status().Ready })
	}
	for i, m := range g.Await(1, 1+*reconnections) {
		if string(m.Data) != fmt.Sprint(i) {
			t.Fatalf("index %d is %q", m.Index, m.Data)
		}
	}
	// The slack is for a second connection, and for gossip that had yet to start.
	var after resourceCounts
	defer func() { t.Logf("before %+v, after %+v", before, after) }()
	waitFor(t, "the counts are level", func() bool {
		after = countResources(a, b)
		return after.goroutines <= before.goroutines+20 && after.streams <= before.streams+4 && after.descriptors <= before.descriptors+4
	})
	requireNoFaults(t, a)
	requireNoFaults(t, b)
}
