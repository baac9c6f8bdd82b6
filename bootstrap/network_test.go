package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/prometheus/client_golang/prometheus"
	"go.uber.org/goleak"

	"github.com/bcrb-net/bcrb/keys"
)

func TestStartRefusesBadConfig(t *testing.T) {
	g := newTestGroup(t, 2)
	stranger := must(keys.NewIdentity("stranger"))
	ours, theirs := applicationHost(t, g.ids[0]), applicationHost(t, g.ids[1])
	for want, cfg := range map[string]Config{
		"stranger (12D3":                   {Identity: stranger},
		"check its ID against the group":   {Peers: addrAt("/ip4/127.0.0.1/tcp/1", stranger)},
		"needs an address and a member's":  {Peers: castAddrs("/ip4/127.0.0.1/tcp/1")},
		"/udp/PORT/quic-v1":                {Listen: castAddrs("/ip4/127.0.0.1/udp/0")},
		"such as /ip4/0.0.0.0/tcp/1,":      {Listen: castAddrs("/dns4/localhost/tcp/1")},
		"leave out /p2p/ID":                {Listen: addrAt(anyTCP, g.ids[1])},
		"address and port that others":     {Announce: castAddrs("/ip4/0.0.0.0/tcp/1")},
		"mDNS is of no use":                {Listen: castAddrs(anyTCP), MDNS: true},
		"with the identity's key":          {Host: theirs},
		"without its host":                 {PubSub: new(pubsub.PubSub)},
		"listen addresses cannot be set":   {Host: ours, Listen: castAddrs(anyTCP)},
		"announce addresses cannot be set": {Host: ours, Announce: castAddrs("/ip4/127.0.0.1/tcp/1")},
		"mDNS cannot be set":               {Host: ours, MDNS: true},
		"relaying cannot be set":           {Host: ours, Relay: true},
	} {
		if cfg.Group = g.Group; cfg.Identity == nil {
			cfg.Identity = g.ids[0]
		}
		_, err := Start(t.Context(), cfg)
		wantError(t, err, want)
	}
	_, err := Start(t.Context(), Config{})
	wantError(t, err, "needs both")
}

func TestDefaultListenAddresses(t *testing.T) {
	const anywhere = "[/ip4/0.0.0.0/tcp/0 /ip4/0.0.0.0/udp/0/quic-v1] [/ip6/::/tcp/0 /ip6/::/udp/0/quic-v1]"
	for _, c := range []struct {
		own, other, announce, want string
		behindNAT                  bool
	}{
		{own: "/ip4/192.0.2.1/tcp/7 /ip4/192.0.2.2/tcp/7", want: "[/ip4/0.0.0.0/tcp/7] []"},
		{own: "/ip4/127.0.0.2/tcp/7", want: "[/ip4/127.0.0.2/tcp/7] []"},
		{own: "/dns4/localhost/tcp/7", want: "[/ip4/127.0.0.1/tcp/7] []"},
		{own: "/dns6/a.example/tcp/7", want: "[/ip6/::/tcp/7] []"},
		{own: "/dns/a.example/tcp/7", want: "[/ip4/0.0.0.0/tcp/7] [/ip6/::/tcp/7]"},
		{own: "/ip6/2001:db8::1/udp/7/quic-v1", want: "[/ip6/::/udp/7/quic-v1] []", behindNAT: true},
		{announce: "/dns4/a.example/tcp/7", want: "[/ip4/0.0.0.0/tcp/7] []"},
		{other: "/ip4/127.0.0.1/tcp/7", want: "[/ip4/127.0.0.1/tcp/0] []"},
		{other: "/ip4/192.0.2.1/tcp/7", want: anywhere, behindNAT: true},
		{want: anywhere, behindNAT: true},
	} {
		g := newTestGroup(t, 2, c.own, c.other)
		plan := must(planListening(Config{Identity: g.ids[0], Group: g.Group, Announce: castAddrs(strings.Fields(c.announce)...)}))
		if got := fmt.Sprint(plan.required, plan.optional); got != c.want || plan.mayBeBehindNAT() != c.behindNAT {
			t.Errorf("%+v: got %s, behind NAT %v", c, got, plan.mayBeBehindNAT())
		}
	}
}

func TestPortInUse(t *testing.T) {
	g := newTestGroup(t, 2)
	for _, taken := range g.start(t, 0, Config{Listen: castAddrs(anyTCP, anyQUIC)}).sharedHost.ownAddrs() {
		_, err := Start(t.Context(), Config{Identity: g.ids[1], Group: g.Group, Listen: append(castAddrs(anyTCP), taken)})
		wantError(t, err, "cannot listen on "+taken.String())
		wantError(t, err, "choose another listen address")
	}
}

func TestAddressForms(t *testing.T) {
	for _, form := range []string{"/ip4/127.0.0.1/tcp/%d", "/ip4/127.0.0.1/udp/%d/quic-v1", "/dns4/localhost/tcp/%d", "/ip6/::1/tcp/%d"} {
		t.Run(form, func(t *testing.T) {
			if strings.HasPrefix(form, "/ip6") {
				l, err := net.Listen("tcp6", "[::1]:0")
				if err != nil {
					t.Skip("this machine has no IPv6 loopback")
				}
				l.Close()
			}
			g := newTestGroup(t, 2, fmt.Sprintf(form, freePort(t)))
			g.start(t, 0, Config{})
			mustConnect(t, g.start(t, 1, Config{}), 0)
		})
	}
}

func TestConnectSaysWhyAndNeverBacksOff(t *testing.T) {
	addr := fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", freePort(t))
	g := newTestGroup(t, 4, addr)
	n := g.start(t, 1, Config{Peers: slices.Concat(addrAt(addr, g.ids[2]), addrAt(addr, g.ids[1]))})
	wantError(t, n.Connect(t.Context(), 0), addr+": connection refused")
	wantError(t, n.Connect(t.Context(), 3), "no address known")
	wantError(t, n.Connect(t.Context(), 4), "no member 4")

	g.start(t, 0, Config{})
	mustConnect(t, n, 0)
	wantError(t, n.Connect(t.Context(), 2), "another peer answers there")

	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := n.Connect(ctx, 2); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v from a cancelled context", err)
	}
	n.Close()
	wantError(t, n.Connect(t.Context(), 0), "closed")
}

func TestOnlyMembersGetIn(t *testing.T) {
	g := newTestGroup(t, 2)
	n := g.start(t, 0, Config{})
	n.Host().SetStreamHandler("/greet", func(s network.Stream) {
		_, _ = s.Write([]byte("hello"))
		s.Close()
	})
	greeted := func(id *keys.Identity) bool {
		h := applicationHost(t, id)
		_ = dialHost(t.Context(), h, n.Host()) // the dialler's handshake ends before the refusal
		s, err := h.NewStream(t.Context(), n.Host().ID(), "/greet")
		if err != nil {
			return false
		}
		reply, _ := io.ReadAll(s)
		return len(reply) > 0
	}
	stranger := must(keys.NewIdentity("stranger"))
	if greeted(stranger) || !greeted(g.ids[1]) {
		t.Error("want a stream for the member and none for the stranger")
	}
	if dialHost(t.Context(), n.Host(), applicationHost(t, stranger, anyTCP)) == nil {
		t.Error("dialled a stranger")
	}
}

func TestCloseLeavesNothing(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	metrics := len(must(prometheus.DefaultGatherer.Gather()))
	g := newTestGroup(t, 3)
	hub := g.start(t, 0, Config{Listen: castAddrs(anyTCP, anyQUIC), Relay: true})
	nets := []*Network{hub, g.start(t, 1, Config{Peers: hub.Addrs()[:1]}), g.start(t, 2, Config{Peers: hub.Addrs()[1:]})}
	awaitMesh(t, nets...)
	if got := len(must(prometheus.DefaultGatherer.Gather())); got != metrics {
		t.Errorf("the global registry went from %d metrics to %d", metrics, got)
	}
	for _, n := range nets {
		n.Close()
	}
}

func TestGroupsShareAnApplicationsHost(t *testing.T) {
	for _, shareRouter := range []bool{false, true} {
		t.Run(fmt.Sprint("shared router ", shareRouter), func(t *testing.T) {
			first := newTestGroup(t, 2)
			second := groupOf(first.ids)
			a, b := applicationHost(t, first.ids[0], anyTCP), applicationHost(t, first.ids[1], anyTCP)
			routerA, routerB := must(pubsub.NewFloodSub(t.Context(), a)), must(pubsub.NewFloodSub(t.Context(), b))
			cfgA, cfgB := Config{Host: a}, Config{Host: b}
			if shareRouter {
				cfgA.PubSub, cfgB.PubSub = routerA, routerB
			}
			before := a.Mux().Protocols()

			a1, a2 := first.start(t, 0, cfgA), second.start(t, 0, cfgA)
			cfgB.Peers = a1.Addrs()
			b1, b2 := first.start(t, 1, cfgB), second.start(t, 1, cfgB)
			mustConnect(t, b1, 0)
			awaitRecords(t, a1, b1)
			awaitRecords(t, a2, b2)
			for _, id := range a.Mux().Protocols() {
				if !slices.Contains(before, id) && strings.Contains(string(id), "sub/") && !strings.HasPrefix(string(id), "/bcrb/") {
					t.Errorf("took over %s", id)
				}
			}

			a1.Close()
			if !a.ConnManager().IsProtected(b.ID(), "") {
				t.Error("closing one group unprotected the other's member")
			}
			a2.Close()
			if a.ConnManager().IsProtected(b.ID(), "") {
				t.Error("a member is still protected")
			}
			ours := func(id protocol.ID) bool { return strings.HasPrefix(string(id), "/bcrb/") }
			if slices.ContainsFunc(a.Mux().Protocols(), ours) {
				t.Errorf("handlers are left: %v", a.Mux().Protocols())
			}
			eventually(t, "our streams to end", func() bool {
				return !slices.ContainsFunc(streamsOf(a), func(s network.Stream) bool { return ours(s.Protocol()) })
			})
			checkPubSub(t, routerB, routerA)
			if err := dialHost(t.Context(), applicationHost(t, must(keys.NewIdentity("stranger"))), a); err != nil {
				t.Errorf("the application's host refuses a stranger: %v", err)
			}
			awaitRecords(t, first.start(t, 0, cfgA), b1) // the group can be opened again
		})
	}
}

func checkPubSub(t *testing.T, from, to *pubsub.PubSub) {
	t.Helper()
	sub, topic := must(must(to.Join("news")).Subscribe()), must(from.Join("news"))
	eventually(t, "the application's topic", func() bool { return len(topic.ListPeers()) > 0 })
	if err := topic.Publish(t.Context(), []byte("hello")); err != nil {
		t.Fatal(err)
	}
	if got := must(sub.Next(t.Context())).Data; string(got) != "hello" {
		t.Errorf("the application's router delivered %q", got)
	}
}
