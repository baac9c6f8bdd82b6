package streams

import (
	"context"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// Two unread streams would use up the flow-control window of the whole connection.
func TestPausedLogsLeaveASharedQUICConnectionFree(t *testing.T) {
	const batches, size = 24, 1 << 20
	c := newCluster(t, 2, onlyQUIC)
	c.shared = true
	resume := make(chan struct{})
	var groups [][]*testMember
	for range 2 {
		members := c.group()
		members[1].onChunk = func(ctx context.Context) error {
			select {
			case <-resume:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		members[0].start()
		members[1].start()
		eventually(t, "the log is followed", func() bool { return members[0].mesh.Link(1).Serving })
		groups = append(groups, members)
	}
	for _, members := range groups {
		for range batches {
			members[0].publish(size)
		}
		eventually(t, "the follower has let go of the stream", func() bool {
			return members[1].mesh.Link(0).Received >= mostReadAhead && !members[0].mesh.Link(1).Serving
		})
	}

	owner, follower := groups[0][0].host, groups[0][1].host
	owner.SetStreamHandler("/app", func(s network.Stream) {
		defer s.Close()
		_, _ = s.Write(make([]byte, size))
	})
	s := must(follower.NewStream(t.Context(), owner.ID(), "/app"))
	_ = s.SetDeadline(time.Now().Add(time.Minute))
	if got, err := io.ReadAll(s); err != nil || len(got) != size {
		t.Fatalf("the application got %d bytes: %v", len(got), err)
	}

	// A restarted owner needs the follower's mark, even while the follower has closed its stream because its
	// buffer is full.
	restarted := groups[0][0]
	restarted.mesh.Close()
	<-restarted.start().mesh.Started()

	close(resume)
	for _, members := range groups {
		eventually(t, "all is read", func() bool { return len(members[1].framesFrom(0)) >= 2*batches })
		if !slices.EqualFunc(members[1].framesFrom(0), members[0].log, func(got Incoming, want Entry) bool { return got.Entry == want }) {
			t.Error("frames were lost, repeated or reordered")
		}
	}
}

func TestSharedHostDoesNotCallAGroupThatIsYetToStartAnother(t *testing.T) {
	c := newCluster(t, 2)
	c.shared = true
	for _, m := range c.group() {
		m.start()
	}
	early := c.group()[0].start()
	eventually(t, "it has asked", func() bool { return early.mesh.Link(1).Problem != "connecting" })
	if problem := early.mesh.Link(1).Problem; strings.Contains(problem, wire.OtherGroup.String()) {
		t.Error(problem)
	}
}

// A follower gets the fallback protocol if it asks just before the handler for its group is set.
func TestFallbackNeverRefusesAGroupThatRuns(t *testing.T) {
	c := newCluster(t, 2)
	members := c.group()
	owner, follower := members[0].start(), members[1]
	if err := c.connect(t.Context(), follower.host, owner.host.ID()); err != nil {
		t.Fatal(err)
	}
	s := must(follower.host.NewStream(t.Context(), owner.host.ID(), wire.AnyLog))
	must(s.Write(owner.mesh.greeting.Append(nil)))
	if reply, _ := io.ReadAll(s); len(reply) > 0 {
		t.Errorf("replied %x", reply)
	}
}
