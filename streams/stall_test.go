package streams

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	libp2p "github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/base/stall"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
)

// A hangingHost lets the first stream that it opens carry some bytes, and then makes that stream hang.
type hangingHost struct {
	host.Host
	reading bool // reads hang if true, and writes if false
	after   int
	used    atomic.Bool
}

func (h *hangingHost) NewStream(ctx context.Context, id peer.ID, protocols ...libp2p.ID) (network.Stream, error) {
	s, err := h.Host.NewStream(ctx, id, protocols...)
	if err != nil || h.used.Swap(true) {
		return s, err
	}
	reset := make(chan struct{})
	return &hangingStream{Stream: s, reading: h.reading, left: h.after, reset: reset, end: sync.OnceFunc(func() { close(reset) })}, nil
}

type hangingStream struct {
	network.Stream
	reading bool
	left    int
	reset   <-chan struct{}
	end     func()
}

func (s *hangingStream) move(hangs bool, move func([]byte) (int, error), p []byte) (int, error) {
	if hangs && s.left <= 0 {
		<-s.reset
		return 0, network.ErrReset
	}
	n, err := move(p)
	if hangs {
		s.left -= n
	}
	return n, err
}

func (s *hangingStream) Read(p []byte) (int, error)  { return s.move(s.reading, s.Stream.Read, p) }
func (s *hangingStream) Write(p []byte) (int, error) { return s.move(!s.reading, s.Stream.Write, p) }

func (s *hangingStream) Reset() error {
	s.end()
	return s.Stream.Reset()
}

func TestAFollowerReopensALogThatHangs(t *testing.T) {
	for name, hang := range map[string]*hangingHost{
		"before the reply":   {reading: true},
		"within a batch":     {reading: true, after: 100 << 10},
		"before the request": {},
	} {
		t.Run(name, func(t *testing.T) {
			testhost.Simulate(t, func(t *testing.T) {
				c := newCluster(t, 2)
				c.shared = true // so that the silence does not close the connection
				members := c.group()
				owner, follower := members[0], members[1]
				hang.Host, follower.host = follower.host, hang
				owner.publish(1 << 20)
				owner.start()
				follower.start()
				eventually(t, "the log is read", func() bool { return len(follower.framesFrom(0)) == 2 })
				eventually(t, "the stall is reported", func() bool {
					link := follower.mesh.Link(0)
					return link.Following && strings.Contains(link.Problem, stall.ErrStalled.Error())
				})
				if blamed := locked(follower, func() int { return len(follower.blamed) }); blamed > 0 {
					t.Errorf("%d faults", blamed)
				}
			})
		})
	}
}

// A follower that runs an earlier release does not notice a stall by itself, so the owner must.
func TestAnOwnerEndsALogThatHangsButNotOneThatIsPaused(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		m, l, _ := unstartedLink(t)
		m.publish(1) // two frames that fit the stream's window
		m.publish(1 << 20)
		m.cluster.hosts[l.id].SetStreamHandler("/deaf", func(network.Stream) {})
		if err := m.cluster.connect(t.Context(), m.host, l.id); err != nil {
			t.Fatal(err)
		}
		c := l.attach(t.Context(), must(m.host.NewStream(t.Context(), l.id, "/deaf")), smallBuffer)
		defer c.close()
		ended := make(chan error, 1)
		go func() { ended <- l.sendLog(t.Context(), c, 0) }()

		select {
		case err := <-ended:
			t.Fatalf("a follower that may be pausing at our first batch was cut off: %v", err)
		case <-time.After(5 * stall.Timeout):
		}
		l.passed.Store(2)
		if err := <-ended; !errors.Is(err, stall.ErrStalled) {
			t.Errorf("the stream ended with %v", err)
		}
	})
}
