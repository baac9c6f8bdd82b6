package node_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/multiformats/go-multiaddr"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A throttle is libp2p's default yamux over a slow uplink, which all connections share.
type throttle struct {
	ctx   context.Context // lifts the limit when it ends
	limit *rate.Limiter
	sent  atomic.Int64
}

func (u *throttle) NewConn(c net.Conn, server bool, scope network.PeerScope) (network.MuxedConn, error) {
	return yamux.DefaultTransport.NewConn(throttled{c, u}, server, scope)
}

type throttled struct {
	net.Conn
	uplink *throttle
}

func (c throttled) Write(p []byte) (int, error) {
	for packet := range slices.Chunk(p, c.uplink.limit.Burst()) {
		_ = c.uplink.limit.WaitN(c.uplink.ctx, len(packet))
		if _, err := c.Conn.Write(packet); err != nil {
			return 0, err
		}
	}
	c.uplink.sent.Add(int64(len(p)))
	return len(p), nil
}

// The message is on the wire for 12 s, and the sender's heartbeats queue behind it.
func TestSlowUplinkDropsNoLinkAndSendsNothingTwice(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const size = 128 << 10
		g := testgroup.Deal(t, 4)
		uplink := &throttle{ctx: t.Context(), limit: rate.NewLimiter(256_000/8, 1400)}
		h := g.NewHost(node1, libp2p.Muxer(yamux.ID, uplink))
		n := g.Start(node1, node.WithHost(h))
		for _, i := range []int{node2, node3, node4} {
			g.Start(i)
		}
		g.AwaitLinks()
		var drops atomic.Int32
		h.Network().Notify(&network.NotifyBundle{DisconnectedF: func(network.Network, network.Conn) { drops.Add(1) }})
		before := uplink.sent.Load()

		send(t, n, strings.Repeat("x", size))
		for i := range 4 {
			g.Await(i, 1)
		}
		if sent := uplink.sent.Load() - before; drops.Load() > 0 || sent > 3*size*13/10 {
			t.Errorf("%d connections dropped, and %d bytes sent for 3 copies of %d", drops.Load(), sent, size)
		}
	})
}

func TestLimitedRelayIsNamed(t *testing.T) {
	t.Parallel()
	public := testhost.New(t)
	service, err := relay.New(public)
	noError(t, err)
	defer service.Close()
	var apps []*hostApp
	for _, name := range []string{"a", "b"} {
		id, err := keys.NewIdentity(name)
		noError(t, err)
		apps = append(apps, &hostApp{identity: id, host: testhost.New(t, libp2p.Identity(id.PrivKey()), libp2p.NoListenAddrs, libp2p.EnableRelay())})
	}
	_, err = client.Reserve(testgroup.Context(t), apps[1].host, *host.InfoFromHost(public))
	noError(t, err)
	circuit := multiaddr.StringCast(fmt.Sprintf("%s/p2p/%s/p2p-circuit/p2p/%s", public.Addrs()[0], public.ID(), apps[1].host.ID()))
	n := openHome(t, appHomes(t, "far", apps...)[0], node.WithHost(apps[0].host), node.WithPeers(circuit))
	waitFor(t, "the cause is named", func() bool {
		return slices.ContainsFunc(n.Status().Members, func(m node.MemberStatus) bool { return strings.Contains(m.Problem, "limited relay") })
	})
}

// yamux loses flow-control credit whenever it widens a stream's window. With the settings here it loses so
// much that the stream stalls. It widens a window only if the stream is read quickly compared with the round
// trip, so the test makes the round trip look long.
func TestAGroupOutlastsTheStallsOfAnApplicationsHost(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		growing := *yamux.DefaultTransport
		growing.InitialStreamWindowSize, growing.MaxStreamWindowSize = 1<<20, 6<<20
		g := testgroup.Deal(t, 2)
		for i := range 2 {
			g.Start(i, node.WithHost(g.NewHost(i, libp2p.Muxer(yamux.ID, longRTTMuxer{&growing}))))
		}
		g.AwaitLinks()
		stalled := false
		for index := range 2 {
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
		if !stalled {
			t.Error("no stall was reported; if yamux has been mended, this test can go")
		}
	})
}

// A longRTTMuxer delays the first round trip of each connection, which is the one that yamux measures.
type longRTTMuxer struct{ *yamux.Transport }

func (m longRTTMuxer) NewConn(c net.Conn, server bool, scope network.PeerScope) (network.MuxedConn, error) {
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
