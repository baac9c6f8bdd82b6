package node_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

// After sending largeBurst bytes at the lowest rate, a sender is held back for longer than any test waits.
const lowestRate, largeBurst = 1 << 10, 1 << 20

// limiters are the members that set a rate. Two of four are just enough to prevent a quorum of ECHOs.
var limiters = []int{node3, node4}

func limit(g *testgroup.Group, rate int64, members ...int) {
	g.Helper()
	for _, i := range members {
		g.Stop(i)
		g.Start(i, node.WithMemberRate(rate))
	}
}

// sendBatches makes node1 send count messages, each in a batch of its own, and returns the seq of the last.
func sendBatches(g *testgroup.Group, count, size int) (last uint64) {
	g.Helper()
	for i := range count {
		last = g.Send(node1, fmt.Sprintf("%0*d", size, i))
		time.Sleep(3 * time.Second) // in virtual time, so that the pacer sends this batch before the next message
	}
	return last
}

// exceedRate makes node1 exceed the lowest rate, and then send count batches. It waits until the given
// members hold those batches back.
func exceedRate(g *testgroup.Group, count, size int, members ...int) (last uint64) {
	g.Helper()
	g.Deliver(node1, strings.Repeat("!", largeBurst))
	last = sendBatches(g, count, size)
	for _, i := range members {
		g.Until(g.Local.Name(i)+" holds node1 back", func() bool { return g.View(i, node1).HeldBack == "member_rate" })
	}
	return last
}

// requireRate checks that count batches took at least as long as the rate demands. It allows for a burst of
// one second, and for one batch more.
func requireRate(g *testgroup.Group, since time.Time, rate, count, size int) {
	g.Helper()
	least := time.Duration((count-1)*size)*time.Second/time.Duration(rate) - time.Second
	if took := time.Since(since); took < least {
		g.Errorf("%d batches of %d bytes took %v, and the rate allows no less than %v", count, size, took, least)
	}
}

func TestMemberRateAtHalfTheMembersSetsThePace(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"small batches": 8 << 10, "spooled batches": 64 << 10} {
		t.Run(name, func(t *testing.T) {
			testhost.Simulate(t, func(t *testing.T) {
				const count = 2 * protocol.Window
				g, rate := testgroup.New(t, 4), 10*size
				limit(g, int64(rate), limiters...)
				g.Deliver(node2, "all have started")
				start := time.Now()
				for i := range count {
					g.Deliver(node1, fmt.Sprintf("%0*d", size, i))
				}
				requireRate(g, start, rate, count, size)
				g.Audit()
			})
		})
	}
}

func TestOthersPassASenderThatIsHeldBack(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		limit(g, lowestRate, limiters...)
		exceedRate(g, 3, 10, limiters...)
		g.Deliver(node2, "meanwhile")
		for _, i := range g.Members() {
			g.Until(g.Local.Name(i)+" delivers the other sender", func() bool { return g.View(i, node2).Delivered == 1 })
			if seq := g.View(i, node1).Delivered; seq != 1 {
				t.Errorf("%s delivered node1 up to seq %d", g.Local.Name(i), seq)
			}
			for _, m := range g.Node(i).Status().Members {
				if m.HeldBack == "member_rate" && (m.Name != "node1" || !slices.Contains(limiters, i)) {
					t.Errorf("%s says that it holds back %s", g.Local.Name(i), m.Name)
				}
			}
		}

		limit(g, 0, node4)
		g.Audit()
		g.Until("node3 has nothing left to hold back", func() bool { return g.View(node3, node1).HeldBack == "" })
	})
}

func TestRestartedLimiterEchoesWhatItHeldBack(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const count, size, rate = protocol.Window, 40 << 10, 320 << 10
		g := testgroup.New(t, 4)
		limit(g, lowestRate, limiters...)
		last := exceedRate(g, count, size, limiters...)
		g.Stop(node3) // now nothing commits without node4's ECHO
		start := time.Now()
		limit(g, rate, node4)
		g.Check(g.Node(node1).AwaitDelivery(g.Bounded(), last))
		requireRate(g, start, rate, count, size)
		g.Start(node3)
		g.Audit()
	})
}

func TestChangeLosesNothingThatIsHeldBack(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4, node.WithMemberRate(lowestRate))
		exceedRate(g, 3, 10, g.Members()...)
		g.Change(firstThree, nil, node4)
		g.Audit()
		exceedRate(g, 1, 10, firstThree...) // the limit holds in the new epoch too
	})
}

func TestBadMemberRatesAreRefused(t *testing.T) {
	t.Parallel()
	g := testgroup.Deal(t, 1)
	for _, rate := range []int64{-1, 1, lowestRate - 1} {
		want := fmt.Sprintf("the member rate is %d bytes a second, but must be at least 1KiB/s, or 0 for no limit", rate)
		requireOneLine(t, g.Open(t.Context(), node1, node.WithMemberRate(rate)), want)
	}
	g.Start(node1, node.WithMemberRate(lowestRate))
}
