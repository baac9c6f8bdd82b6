package node_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func TestRetainWaitsForAnAbsentMember(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const count, size = 60, 100 << 10
		g := nodetest.New(t, 4, node.WithRetain(node.MinRetain))
		g.Stop(3)
		n := g.Node(0)
		for i := range count {
			noError(t, n.AwaitDelivery(t.Context(), send(t, n, fmt.Sprintf("%*d", size, i+1)))) // a batch for each
		}
		waitFor(t, "only the absent member is named", func() bool {
			for _, m := range n.Status().Members {
				if absent := m.Name == "node4"; (m.HeldBytes > count*size-node.MinRetain) != absent || (m.Lag == count) != absent {
					return false
				}
			}
			return true
		})
		if status := n.Status(); status.Oldest != 1 || status.DiskBytes < count*size {
			t.Errorf("the oldest is %d, in %d bytes", status.Oldest, status.DiskBytes)
		}

		// node4 keeps everything, so its history shows that the others pruned nothing before node4 had it.
		g.Start(3, node.WithRetain(0))
		g.Await(3, count)
		waitFor(t, "the room is returned", func() bool {
			status := n.Status()
			for _, m := range status.Members {
				if m.HeldBytes > 0 || m.Lag > 0 {
					return false
				}
			}
			return (count+1-status.Oldest)*size <= node.MinRetain && status.DiskBytes < 3*node.MinRetain
		})
		if kept := (count + 1 - n.Status().Oldest) * size; kept < node.MinRetain/2 {
			t.Errorf("only %d bytes are kept", kept)
		}
	})
}

func TestAFollowerGetsMessagesLargerThanRetain(t *testing.T) {
	t.Parallel()
	const count = 5
	n := nodetest.New(t, 1, node.WithRetain(node.MinRetain)).Node(0)
	large := strings.Repeat("x", 2*node.MinRetain)
	publish := func(text string) { noError(t, n.AwaitDelivery(t.Context(), send(t, n, text))) }
	publish(large)
	var got []uint64
	for m, err := range n.Messages(t.Context(), 1) {
		noError(t, err)
		switch got = append(got, m.Index); m.Index {
		case 1:
			send(t, n, large) // the reader has to wait for this message, and so has caught up
		case 2:
			for range count - 2 {
				publish(large)
			}
		case 3:
			waitFor(t, "pruning has run", func() bool { return n.Status().Oldest > 2 })
		}
		if m.Index == count {
			break
		}
	}
	if !slices.Equal(got, []uint64{1, 2, 3, 4, 5}) {
		t.Errorf("it read %v", got)
	}
	waitFor(t, "the room is returned", func() bool { return n.Status().Oldest == count })
}

func TestReaderOvertakenByPruningGetsNoGap(t *testing.T) {
	t.Parallel()
	n := nodetest.New(t, 1, node.WithRetain(node.MinRetain)).Node(0)
	// The reader never has to wait, so pruning does not hold back for it.
	noError(t, n.AwaitDelivery(t.Context(), send(t, n, "read")))
	for m, err := range n.Messages(t.Context(), 0) {
		if m.Index != 1 {
			if !errors.Is(err, node.ErrPruned) || n.Err() != nil {
				t.Errorf("got index %d and %v; the node has %v", m.Index, err, n.Err())
			}
			return
		}
		send(t, n, "pruned")
		send(t, n, string(make([]byte, node.MinRetain)))
		send(t, n, segmentText+segmentText)
		waitFor(t, "it is pruned", func() bool { return n.Status().Oldest > 2 })
	}
}
