package node_test

import (
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
)

// passLargest has node1 publish one message of the largest size after another. It returns
// whether any member has reported a stall.
func passLargest(g *testgroup.Group, count int) (stalled bool) {
	for index := range count {
		want := strings.Repeat(fmt.Sprint(index), node.MaxMessageSize)
		g.Send(node1, want)
		for _, i := range g.Members() {
			if got := g.Await(i, index+1)[index].Data; string(got) != want {
				g.Fatalf("message %d has changed at %s, and has %d bytes", index+1, g.Local.Name(i), len(got))
			}
			for _, m := range g.Node(i).Status().Members {
				stalled = stalled || strings.Contains(m.Problem, "stalled")
			}
		}
	}
	return stalled
}

// The simulation of whole nodes tries every size of group. This one has real sockets.
func TestLargestMessagesInARow(t *testing.T) {
	t.Parallel()
	if passLargest(testgroup.New(t, 5), 3) {
		t.Error("a stream stalled")
	}
}

// yamux loses credit whenever it widens a window, and with these settings it loses too much.
// It widens only the window of a stream that is read quickly for its round trip, which a
// delay on the wire makes sure of.
func TestAGroupOutlastsTheStallsOfAnApplicationsHost(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		growing := *yamux.DefaultTransport
		growing.InitialStreamWindowSize, growing.MaxStreamWindowSize = 1<<20, 6<<20
		g := testgroup.Deal(t, 2)
		for i := range 2 {
			g.Start(i, node.WithHost(g.NewHost(i, libp2p.Muxer(yamux.ID, farMuxer{&growing}))))
		}
		g.AwaitLinks()
		if !passLargest(g, 2) {
			t.Error("no stall was reported; if yamux has been mended, this test can go")
		}
	})
}

// A farMuxer has a long first round trip, which is the one that yamux measures.
type farMuxer struct{ *yamux.Transport }

func (m farMuxer) NewConn(c net.Conn, server bool, scope network.PeerScope) (network.MuxedConn, error) {
	return m.Transport.NewConn(&lateConn{Conn: c}, server, scope)
}

type lateConn struct {
	net.Conn
	first sync.Once
}

func (c *lateConn) Write(p []byte) (int, error) {
	c.first.Do(func() { time.Sleep(2 * time.Second) })
	return c.Conn.Write(p)
}
