package node_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

// fill publishes at a node that has no quorum until a call blocks, and returns what was accepted.
// The window is then full, and so is the publish queue. It needs virtual time.
func fill(t *testing.T, n *node.Node) (accepted []string) {
	t.Helper()
	for len(accepted) < 1000 {
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		text := fmt.Sprintf("%01000d", len(accepted))
		_, err := n.Publish(ctx, []byte(text))
		if cancel(); errors.Is(err, context.DeadlineExceeded) {
			return accepted
		}
		noError(t, err)
		accepted = append(accepted, text)
	}
	t.Fatal("no call blocks, though there is no quorum")
	return nil
}

// fillQueue publishes at a node whose batches reach no other member. It fills the window, and then leaves
// three messages in the publish queue.
func fillQueue(t *testing.T, n *node.Node) (accepted []string) {
	t.Helper()
	for i := range protocol.Window { // each is too large to share a batch, and so takes a slot of its own
		accepted = append(accepted, fmt.Sprintf("%0600000d", i))
		send(t, n, accepted[i])
	}
	for i := range 3 {
		accepted = append(accepted, fmt.Sprint("queued ", i))
		sendWith(t, n, node.Envelope{Key: fmt.Sprint(i)}, accepted[len(accepted)-1])
	}
	return accepted
}

func TestVoidAndQueuedMessagesKeepTheirSeqsThroughAChangeAndRestarts(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newGated(t, 4)
		g.Deliver(node4, "heard")
		unmute := muteNode4(g)
		want := fillQueue(t, g.Node(node4))
		g.Restart(node4)
		g.AwaitChange(g.Change(firstThree, nil), node4)
		g.Restart(node4)
		n := g.Node(node4)
		if s := n.Status(); s.Pending != uint64(len(want)) || s.Delivered != 1 {
			t.Fatalf("status is %+v", s)
		}
		if seq := sendWith(t, n, node.Envelope{Key: "2"}, "queued 2"); seq != uint64(1+len(want)) {
			t.Errorf("the repeat of a queued message got seq %d", seq)
		}
		unmute()
		want = append(want, "heard again")
		send(t, n, "heard again")
		if got := textsOf(g.Await(node1, 1+len(want)))[1:]; !slices.Equal(got, want) {
			t.Errorf("delivered %.10q", got)
		}
	})
}

func TestALeaverReportsItsQueuedMessagesAsLost(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newGated(t, 4)
		g.Deliver(node4, "heard")
		muteNode4(g)
		n := g.Node(node4)
		last := uint64(1 + len(fillQueue(t, n)))
		g.AwaitChange(g.Change(firstThree, nil, node4), node4)
		awaitNote(g, node4, fmt.Sprintf("from seq 2 to %d were accepted too late", last))
		if err := n.AwaitDelivery(g.Bounded(), last); !errors.Is(err, node.ErrLeft) {
			t.Errorf("the wait for a queued message gave %v", err)
		}
	})
}

// Without the queue, each call would need a slot, and the window allows 16 for each round trip.
func TestOneCallerDoesNotWaitForTheGroup(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newGated(t, 4)
		g.Deliver(node4, "heard")
		unmute := muteNode4(g)
		const count = 10 * protocol.Window
		for range count {
			g.Send(node4, "unheard")
		}
		unmute()
		g.Await(node1, 1+count)
	})
}
