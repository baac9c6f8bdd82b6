package streams

import (
	"errors"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
)

func TestItTakesMoreThanFPrunedLogsToHalt(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		members := newCluster(t, 4).group()
		stale := members[0]
		for _, m := range members[1:3] {
			m.publish(1)
			m.floor = 1
		}
		stale.start()
		members[1].start()
		members[3].start()
		eventually(t, "one has refused, and two follow", func() bool {
			one, other := stale.mesh.Link(1), stale.mesh.Link(3)
			return strings.Contains(one.Problem, wire.Pruned.String()) && one.Serving && other.Serving && other.Following
		})
		if err := stale.halt(); err != nil {
			t.Fatalf("the word of one member halted it: %v", err)
		}
		members[2].start()
		eventually(t, "it halts", func() bool { return errors.Is(stale.halt(), ErrForked) })
		if stale.hasStarted() {
			t.Error("it had started, and might have accepted messages")
		}
	})
}

func TestTwinIsNamedAtBothEnds(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		c := newCluster(t, 2)
		members := c.group()
		owner, original := members[0].start(), members[1].start()
		<-owner.mesh.Started()
		twin := c.newMember(original.ring)
		twin.host = testhost.New(t, libp2p.Identity(original.ring.Identity().PrivKey()), libp2p.NoListenAddrs)
		twin.start()
		eventually(t, "both ends know", func() bool {
			return owner.mesh.Link(1).Problem == twinProblem && strings.Contains(twin.mesh.Link(0).Problem, wire.Twin.String())
		})
		owner.publish(1)
		eventually(t, "the first copy carries on", func() bool { return len(original.framesFrom(0)) == 2 })

		original.mesh.Close()
		eventually(t, "the second takes over", func() bool { return len(twin.framesFrom(0)) == 2 })
	})
}

func TestRestartsAreNoTwins(t *testing.T) {
	var s logSession
	for _, conns := range [][2]string{{"a", "b"}, {"b", "b"}, {"b", "c"}, {"c", "d"}, {"d", "c"}, {"c", "e"}, {"e", "f"}} {
		if s.contested(conns[0], conns[1]) {
			t.Errorf("%s after %s was taken for a twin", conns[1], conns[0])
		}
	}
}
