package streams

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
)

// memStatements is a StatementBackend in memory.
type memStatements struct {
	mu           sync.Mutex
	said         [][]byte
	grown        chan struct{}
	heard        map[int][][]byte // repeats included
	marks        map[int]Mark
	markWentBack bool // Hear was given an older mark than before
}

func (m *testMember) useStatements(statements ...string) *memStatements {
	l := &memStatements{grown: make(chan struct{}), heard: map[int][][]byte{}, marks: map[int]Mark{}}
	l.say(statements...)
	m.statements = l
	return l
}

func (l *memStatements) say(statements ...string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range statements {
		l.said = append(l.said, []byte(s))
	}
	close(l.grown)
	l.grown = make(chan struct{})
}

func (l *memStatements) Said() ([][]byte, <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.said, l.grown
}

func (l *memStatements) Hear(_ context.Context, member int, statements [][]byte, mark Mark) error {
	if string(statements[0]) == "nonsense" {
		return wire.ErrMalformed
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.markWentBack = l.markWentBack || mark.Position < l.marks[member].Position
	l.heard[member], l.marks[member] = append(l.heard[member], statements...), mark
	return nil
}

func (l *memStatements) HeardMark(member int) Mark {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.marks[member]
}

func (l *memStatements) from(member int) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return string(bytes.Join(l.heard[member], []byte(" ")))
}

func (m *testMember) hasStarted() bool {
	select {
	case <-m.mesh.Started():
		return true
	default:
		return false
	}
}

func (m *testMember) halt() error { return locked(m, func() error { return m.halted }) }

func (m *testMember) streamsOn(id libp2p.ID) (count int) {
	for _, conn := range m.host.Network().Conns() {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == id {
				count++
			}
		}
	}
	return count
}

func (m *testMember) closingProtocol() libp2p.ID { return wire.ClosingProtocol(m.ring.Group().ID()) }

func numbered(count int) (statements []string) {
	for i := range count {
		statements = append(statements, fmt.Sprint(i))
	}
	return statements
}

func TestStatementsPassAPausedLogAndStartOverAtEachStream(t *testing.T) {
	members := newCluster(t, 2).group()
	owner, follower := members[0], members[1]
	statements := append(numbered(3*wire.MaxChunkStatements), strings.Repeat("x", wire.MaxStatement))
	said, heard := owner.useStatements(statements...), follower.useStatements()
	var paused atomic.Bool
	follower.onChunk = func(ctx context.Context) error {
		paused.Store(true)
		<-ctx.Done()
		return ctx.Err()
	}
	owner.publish(1)
	owner.start()
	follower.start()
	eventually(t, "the log pauses", paused.Load)
	if heard.from(0) != "" || follower.streamsOn(owner.closingProtocol()) > 0 {
		t.Fatal("it followed statements unasked")
	}

	follower.mesh.FollowStatements()
	follower.mesh.FollowStatements()
	all := strings.Join(statements, " ")
	eventually(t, "all are heard", func() bool { return heard.from(0) == all })
	said.say("last")
	all += " last"
	eventually(t, "a later one is heard", func() bool { return heard.from(0) == all })

	owner.mesh.Close()
	owner.start()
	eventually(t, "all are heard again", func() bool { return heard.from(0) == all+" "+all })
	follower.mesh.Close()
	if heard.markWentBack || owner.halt() != nil || len(follower.blamed) > 0 {
		t.Errorf("a mark went back: %v; halted: %v; faults: %v", heard.markWentBack, owner.halt(), follower.blamed)
	}
	owner.mesh.Close()
	eventually(t, "no stream is left", func() bool { return owner.streamsOn(owner.closingProtocol()) == 0 })
	if slices.Contains(owner.host.Mux().Protocols(), owner.closingProtocol()) {
		t.Error("the handler is left")
	}
}

func TestNoStatementIsHeardUntilEnoughPeersShookHands(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		members := newCluster(t, 4).group()
		heard := members[0].useStatements()
		members[1].useStatements("stop")
		members[0].start().mesh.FollowStatements()
		members[1].start()
		eventually(t, "the stream is open", func() bool { return members[1].streamsOn(members[1].closingProtocol()) > 0 })
		time.Sleep(time.Second) // time for the statement to arrive
		if got := heard.from(1); got != "" {
			t.Fatalf("heard %q while starting", got)
		}
		members[2].start()
		eventually(t, "it is heard", func() bool { return heard.from(1) == "stop" })
	})
}

// The follower has restarted too, and is not following statements yet.
func TestRolledBackOwnerOfStatementsHaltsBeforeItStarts(t *testing.T) {
	for name, remembered := range map[string][]string{"fewer": {"stop"}, "others": {"stop", "no"}, "none": nil} {
		t.Run(name, func(t *testing.T) {
			members := newCluster(t, 2).group()
			owner, follower := members[0], members[1]
			owner.useStatements("stop", "yes")
			heard := follower.useStatements()
			owner.start()
			follower.start().mesh.FollowStatements()
			eventually(t, "both are heard", func() bool { return heard.from(0) == "stop yes" })
			owner.mesh.Close()
			follower.mesh.Close()

			follower.start()
			owner.useStatements(remembered...)
			owner.start()
			eventually(t, "it halts or starts", func() bool { return owner.halt() != nil || owner.hasStarted() })
			if !errors.Is(owner.halt(), ErrForked) || owner.hasStarted() {
				t.Errorf("halted: %v; started: %v", owner.halt(), owner.hasStarted())
			}
		})
	}
}

func TestNoOtherMarkHaltsAnOwner(t *testing.T) {
	members := newCluster(t, 2).group()
	owner, follower := members[0], members[1]
	owner.useStatements("stop")
	follower.useStatements().marks[0] = wire.NewMark(owner.ring.MarkKey(), 9, Hash{1})
	follower.cursors[0].Mark = newStatementMarker(owner.ring.MarkKey()).mark(make([][]byte, 9))
	owner.start()
	follower.start()
	eventually(t, "it halts or starts", func() bool { return owner.halt() != nil || owner.hasStarted() })
	if err := owner.halt(); err != nil {
		t.Error(err)
	}
}

func TestPeerWithoutStatementsIsFollowedAllTheSame(t *testing.T) {
	members := newCluster(t, 2).group()
	owner, follower := members[0], members[1]
	follower.useStatements().marks[0] = Mark{Position: 1}
	owner.publish(1)
	owner.start().mesh.FollowStatements()
	follower.start().mesh.FollowStatements()
	eventually(t, "its log is read", func() bool { return len(follower.framesFrom(0)) == 2 })
}

func TestStrangerGetsNoStatement(t *testing.T) {
	c := newCluster(t, 3)
	owner := c.deal(groupOf(c.ids[:2]), c.ids[:2])[0]
	owner.useStatements("stop")
	request := wire.AppendBeat(wire.AppendMark(owner.start().mesh.greeting.Append(nil), Mark{}))
	if cause := c.refusalOf(c.hosts[c.ids[2].ID()], owner.host, owner.closingProtocol(), request); cause != wire.OtherGroup {
		t.Errorf("it is told: %v", cause)
	}
}

func TestBadStatementsAreBlamed(t *testing.T) {
	chunks := func(statements ...string) (b []byte) {
		var said [][]byte
		marker := newStatementMarker([32]byte{})
		for _, s := range statements {
			said = append(said, []byte(s))
			b = wire.StatementChunk{Statements: said[len(said)-1:], Mark: marker.mark(said)}.Append(b)
		}
		return b
	}
	const most = 2 * wire.StatementsPerMember
	for name, c := range map[string]struct {
		sent  []byte
		heard uint64
	}{
		"a mark for others": {bytes.Replace(chunks("stop", "yes"), []byte("yes"), []byte("no!"), 1), 1},
		"too many":          {chunks(numbered(most + 1)...), most},
		"too long":          {chunks(strings.Repeat("x", wire.MaxStatement+1)), 0},
		"nonsense":          {chunks("nonsense"), 0},
	} {
		t.Run(name, func(t *testing.T) {
			members := newCluster(t, 2).group()
			owner, follower := members[0], members[1]
			heard := follower.useStatements()
			owner.host.SetStreamHandler(owner.closingProtocol(), func(s network.Stream) {
				defer s.Close()
				_, _ = s.Write(append(wire.AppendReply(nil, nil), c.sent...))
				_, _ = io.Copy(io.Discard, s)
			})
			owner.start()
			follower.start().mesh.FollowStatements()
			eventually(t, "it is blamed", func() bool { return locked(follower, func() bool { return len(follower.blamed) > 0 }) })
			if got := heard.HeardMark(0).Position; got != c.heard {
				t.Errorf("%d statements were taken, want %d", got, c.heard)
			}
		})
	}
}

func TestRepeatedStatementsAreCharged(t *testing.T) {
	members := newCluster(t, 2).group()
	owner, follower := members[0], members[1]
	owner.useStatements("stop")
	heard := follower.useStatements()
	var links []*link
	for i, m := range members {
		m.start()
		links = append(links, m.mesh.links[1-i])
		links[i].repeatLimit.SetLimit(rate.Every(time.Hour))
	}
	charged := func(l *link) int { return repeatBurst - int(l.repeatLimit.Tokens()) }
	<-follower.mesh.Started()
	for round, want := range []string{"stop", "stop stop"} {
		ctx, cancel := context.WithCancel(t.Context())
		var followingStatements sync.WaitGroup
		followingStatements.Go(func() { _ = links[1].followStatementsOnce(ctx) })
		eventually(t, "it is heard", func() bool { return heard.from(0) == want })
		cancel()
		followingStatements.Wait()
		if cost := round * (statementCost + len("stop")); charged(links[0]) != cost || charged(links[1]) != cost {
			t.Errorf("round %d cost the owner %d and the follower %d", round, charged(links[0]), charged(links[1]))
		}
	}
}

func TestPeerThatIsYetToStartASuccessorIsNotSaidToRunAnotherGroup(t *testing.T) {
	c := newCluster(t, 2)
	members := c.group()
	for _, m := range members {
		m.start()
	}
	next := c.deal(members[0].ring.Group().Renewal(), c.ids)
	early := next[0].start()
	eventually(t, "it has asked", func() bool { return early.mesh.Link(1).Problem == describe(errNotServed) })
	next[1].start()
	eventually(t, "both start", func() bool { return early.hasStarted() && next[1].hasStarted() })
}
