package node_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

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

// A throttle is yamux as libp2p sets it up, over an uplink that all connections share.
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

func TestManyGroupsLeaveIdentifyWorking(t *testing.T) {
	t.Parallel()
	a, b := startApp(t, "a"), startApp(t, "b")
	before := a.settings()
	var nodes []*node.Node
	for i := range 24 {
		homes := appHomes(t, fmt.Sprint("group", i), a, b)
		for j, app := range []*hostApp{a, b} {
			nodes = append(nodes, openHome(t, homes[j], node.WithHost(app.host)))
		}
	}
	passBetween(t, nodes[len(nodes)-2], nodes[len(nodes)-1], 1, "the last group works")

	visitor := testhost.New(t, libp2p.NoListenAddrs)
	noError(t, visitor.Connect(appContext(t), *host.InfoFromHost(a.host)))
	if known, err := visitor.Peerstore().SupportsProtocols(a.host.ID(), appProtocol); err != nil || len(known) == 0 {
		t.Errorf("a new peer does not learn of the application's protocol: %v", err)
	}
	for _, n := range nodes {
		noError(t, n.Close())
	}
	if after := a.settings(); !slices.Equal(before, after) {
		t.Errorf("the host was left with %q", after)
	}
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
	_, err = client.Reserve(appContext(t), apps[1].host, *host.InfoFromHost(public))
	noError(t, err)
	circuit := multiaddr.StringCast(fmt.Sprintf("%s/p2p/%s/p2p-circuit/p2p/%s", public.Addrs()[0], public.ID(), apps[1].host.ID()))
	n := openHome(t, appHomes(t, "far", apps...)[0], node.WithHost(apps[0].host), node.WithPeers(circuit))
	waitFor(t, "the cause is named", func() bool {
		return slices.ContainsFunc(n.Status().Members, func(m node.MemberStatus) bool { return strings.Contains(m.Problem, "limited relay") })
	})
}
