package node_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

// At the lowest rate, a debt of overdraft takes longer to pay than any test waits.
const lowestRate, overdraft = 1 << 10, 1 << 20

// limiters are just enough of four members to deny an ECHO quorum.
var limiters = []string{"node3", "node4"}

func (c *crew) limit(rate int64, names ...string) {
	c.Helper()
	for _, name := range names {
		c.stop(name)
		c.start(name, node.WithMemberRate(rate))
	}
}

// sayMany makes a batch of each message, and returns the seq of the last.
func (c *crew) sayMany(name string, count, size int) (last uint64) {
	c.Helper()
	for i := range count {
		var err error
		last, err = c.say(name, fmt.Sprintf("%0*d", size, i))
		c.check(err)
	}
	return last
}

func (c *crew) viewOf(viewer, name string) node.MemberStatus {
	members := c.node(viewer).Status().Members
	return members[slices.IndexFunc(members, func(m node.MemberStatus) bool { return m.Name == name })]
}

// overdraw leaves node1 with count batches that the members, at the lowest rate, hold back.
func (c *crew) overdraw(count, size int, members ...string) (last uint64) {
	c.Helper()
	c.deliver("node1", strings.Repeat("!", overdraft))
	last = c.sayMany("node1", count, size)
	for _, name := range members {
		c.until(name+" holds node1 back", func() bool { return c.viewOf(name, "node1").HeldBack == "member_rate" })
	}
	return last
}

// requireRate allows a second of burst, and one batch more.
func (c *crew) requireRate(since time.Time, rate, count, size int) {
	c.Helper()
	least := time.Duration((count-1)*size)*time.Second/time.Duration(rate) - time.Second
	if took := time.Since(since); took < least {
		c.Errorf("%d batches of %d bytes took %v, and the rate allows no less than %v", count, size, took, least)
	}
}

func TestMemberRateAtHalfTheMembersSetsThePace(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"small batches": 8 << 10, "spooled batches": 64 << 10} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const count = 2 * protocol.Window
			c, rate := newCrew(t, 4), 10*size
			c.limit(int64(rate), limiters...)
			c.deliver("node2", "all have started")
			start := time.Now()
			c.fail(c.node("node1").AwaitDelivery(c.patient(), c.sayMany("node1", count, size)))
			c.requireRate(start, rate, count, size)
			c.audit(c.names()...)
		})
	}
}

func TestOthersPassASenderThatIsHeldBack(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.limit(lowestRate, limiters...)
	c.overdraw(3, 10, limiters...)
	c.deliver("node2", "meanwhile")
	for _, name := range c.names() {
		c.until(name+" delivers the other sender", func() bool { return c.viewOf(name, "node2").Delivered == 1 })
		if seq := c.viewOf(name, "node1").Delivered; seq != 1 {
			t.Errorf("%s delivered node1 up to seq %d", name, seq)
		}
		for _, m := range c.node(name).Status().Members {
			if m.HeldBack == "member_rate" && (m.Name != "node1" || !slices.Contains(limiters, name)) {
				t.Errorf("%s says that it holds back %s", name, m.Name)
			}
		}
	}

	c.limit(0, "node4")
	c.audit(c.names()...)
	c.until("node3 has nothing left to hold back", func() bool { return c.viewOf("node3", "node1").HeldBack == "" })
}

func TestMemberRateAtOneMemberStopsNobody(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.limit(lowestRate, "node4")
	for range 3 {
		c.fail(c.node("node1").AwaitDelivery(c.patient(), c.sayMany("node1", protocol.Window, overdraft/protocol.Window)))
	}
	c.audit(c.names()...)
}

func TestRestartedLimiterEchoesWhatItHeldBack(t *testing.T) {
	t.Parallel()
	const count, size, rate = protocol.Window, 40 << 10, 320 << 10
	c := newCrew(t, 4)
	c.limit(lowestRate, limiters...)
	last := c.overdraw(count, size, limiters...)
	c.stop("node3") // now nothing commits without node4's ECHO
	start := time.Now()
	c.limit(rate, "node4")
	c.fail(c.node("node1").AwaitDelivery(c.patient(), last))
	c.requireRate(start, rate, count, size)
	c.start("node3")
	c.audit(c.names()...)
}

func TestChangeLosesNothingThatIsHeldBack(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4, node.WithMemberRate(lowestRate))
	c.overdraw(3, 10, c.names()...)
	c.change(firstThree, nil, "node4")
	c.audit(firstThree...)
	c.overdraw(1, 10, firstThree...) // the limit holds in the new epoch too
}

func TestBadMemberRatesAreRefused(t *testing.T) {
	t.Parallel()
	g, err := localgroup.New(t.TempDir(), 1)
	noError(t, err)
	t.Cleanup(func() { noError(t, g.Close()) })
	for _, rate := range []int64{-1, 1, lowestRate - 1} {
		want := fmt.Sprintf("the member rate is %d bytes a second, but must be at least 1KiB/s, or 0 for no limit", rate)
		if _, err := g.Start(t.Context(), 0, node.WithMemberRate(rate)); err == nil || !strings.Contains(err.Error(), want) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	_, err = g.Start(t.Context(), 0, node.WithMemberRate(lowestRate))
	noError(t, err)
}
