package node_test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
)

var everySize = flag.Bool("everysize", false, "have TestLargestMessagesInARow try every group from 1 to 13 members, on each transport and host")

const (
	overTCP  = "/ip4/127.0.0.1/tcp/0"
	overQUIC = "/ip4/127.0.0.1/udp/0/quic-v1"
)

// startOn starts a group that listens on one transport. With hostOptions, each member runs on
// an application's host that was made with them.
func startOn(t *testing.T, size int, listen string, hostOptions ...libp2p.Option) []*node.Node {
	g := testgroup.Deal(t, size)
	for i := range size {
		option := node.WithListenAddrs(multiaddr.StringCast(listen))
		if hostOptions != nil {
			id, err := home.ReadIdentity(g.Home(i))
			noError(t, err)
			h, err := libp2p.New(libp2p.Identity(id.PrivKey()), libp2p.ListenAddrStrings(listen), libp2p.ChainOptions(hostOptions...))
			noError(t, err)
			t.Cleanup(func() { _ = h.Close() })
			option = node.WithHost(h)
		}
		g.Start(i, option)
		t.Cleanup(func() { g.Stop(i) }) // before its host
	}
	g.AwaitLinks()
	return g.Local.Running()
}

// passLargest has the first node publish one message of the largest size after another. It
// returns whether any node has reported a stall.
func passLargest(t *testing.T, nodes []*node.Node, count int) (stalled bool) {
	for index := uint64(1); index <= uint64(count); index++ {
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
		want := bytes.Repeat([]byte{byte(index)}, node.MaxMessageSize)
		_, err := nodes[0].Publish(ctx, want)
		noError(t, err)
		for _, n := range nodes {
			for m, err := range n.Messages(ctx, index) {
				if err != nil || !bytes.Equal(m.Data, want) {
					t.Fatalf("message %d has %d bytes at %s: %v", index, len(m.Data), n.Status().Name, err)
				}
				break
			}
			for _, m := range n.Status().Members {
				stalled = stalled || strings.Contains(m.Problem, "stalled")
			}
		}
		cancel()
	}
	return stalled
}

func TestLargestMessagesInARow(t *testing.T) {
	t.Parallel()
	if !*everySize {
		if passLargest(t, startOn(t, 5, overTCP), 3) {
			t.Error("a stream stalled")
		}
		return
	}
	for size := 1; size <= 13; size++ {
		for transport, listen := range map[string]string{"tcp": overTCP, "quic": overQUIC} {
			for host, options := range map[string][]libp2p.Option{"own": nil, "default": {libp2p.DisableMetrics()}} {
				t.Run(fmt.Sprint(size, "-", transport, "-", host), func(t *testing.T) {
					if passLargest(t, startOn(t, size, listen, options...), 20) && options == nil {
						t.Error("a stream stalled on our own host")
					}
				})
			}
		}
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
		if !passLargest(t, g.Local.Running(), 2) {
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
