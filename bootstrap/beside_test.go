package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"go.uber.org/goleak"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
)

func memberOf(id *keys.Identity, addrs ...string) keys.Member {
	return keys.Member{Name: id.Name(), ID: id.ID(), Addrs: castAddrs(addrs...)}
}

// successor returns a next epoch, whose file has no addresses of its own members.
func (g testGroup) successor(ids ...*keys.Identity) testGroup {
	ids = slices.Clone(ids)
	slices.SortFunc(ids, func(a, b *keys.Identity) int { return strings.Compare(string(a.ID()), string(b.ID())) })
	var members []keys.Member
	for _, id := range ids {
		members = append(members, memberOf(id))
	}
	return testGroup{must(g.Successor(members)), ids}
}

func (g testGroup) number(id *keys.Identity) int { return slices.Index(g.ids, id) }

func (g testGroup) beside(t testing.TB, n *Network) *Network {
	t.Helper()
	next, err := n.Beside(t.Context(), g.Group, "")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { next.Close() })
	return next
}

// mentions returns the protocol IDs of the handlers and streams that a host still has for a group.
func mentions(h host.Host, g *keys.Group) []protocol.ID {
	ids := h.Mux().Protocols()
	for _, s := range streamsOf(h) {
		ids = append(ids, s.Protocol())
	}
	return slices.DeleteFunc(ids, func(id protocol.ID) bool { return !strings.Contains(string(id), g.ID().String()) })
}

func TestBesideRefusesWhatCannotRun(t *testing.T) {
	g := newTestGroup(t, 2)
	n := g.start(t, 0, Config{})
	for want, group := range map[string]*keys.Group{
		"only an epoch of group": groupOf(g.ids).Group,
		"check the group file":   nil,
		"is not a member":        g.successor(g.ids[1]).Group,
		"already open":           g.Group,
	} {
		_, err := n.Beside(t.Context(), group, "")
		wantError(t, err, want)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := n.Beside(ctx, g.Renewal(), ""); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v from a cancelled context", err)
	}
	awaitMesh(t, n, g.start(t, 1, Config{Peers: n.Addrs()}))
	n.Close()
	_, err := n.Beside(t.Context(), g.Renewal(), "")
	wantError(t, err, "closed")
}

func TestSuccessorLetsTheNewcomerInAndTheLeaverGo(t *testing.T) {
	g, erin := newTestGroup(t, 3), must(keys.NewIdentity("erin"))
	hub := g.start(t, 0, Config{})
	stayer, leaver := g.start(t, 1, Config{Peers: hub.Addrs()}), g.start(t, 2, Config{Peers: hub.Addrs()})
	awaitMesh(t, hub, stayer, leaver)
	awaitRecords(t, hub, stayer, leaver)

	next := g.successor(g.ids[0], g.ids[1], erin)
	newcomer := next.start(t, next.number(erin), Config{Peers: slices.Concat(hub.Addrs(), leaver.Addrs())})
	wantError(t, hub.Reach(t.Context(), erin.ID()), "neither a member nor admitted")
	nets := []*Network{next.beside(t, hub), next.beside(t, stayer), newcomer}
	awaitMesh(t, nets...)
	awaitRecords(t, nets...)
	if topic := nets[0].topicName(); hub.sharedHost.mayReceiveTopic(g.ids[2].ID(), topic) || !hub.sharedHost.mayReceiveTopic(erin.ID(), topic) {
		t.Error("want the successor's topic for the newcomer and not for the leaver")
	}

	// The newcomer knows the leaver's address only from Config.Peers, and the leaver was not allowed when the
	// newcomer started.
	leaver.Admit([]keys.Member{memberOf(erin)})
	newcomer.Admit(next.Predecessor().Members())
	if err := newcomer.Reach(t.Context(), g.ids[2].ID()); err != nil {
		t.Error(err)
	}

	// After the old network closes, the host stays open and the addresses that the network learned are still
	// known.
	hub.Admit(g.Members())
	hub.Close()
	wantError(t, hub.Connect(t.Context(), 1), "closed")
	if got := hub.AddrsOf(g.ids[2].ID()); !sameAddrs(got, leaver.sharedHost.ownAddrs()) {
		t.Errorf("the leaver is at %v, want %v", got, leaver.sharedHost.ownAddrs())
	}
	if got := hub.AddrsOf(g.ids[0].ID()); !sameAddrs(got, hub.sharedHost.ownAddrs()) {
		t.Errorf("we are at %v", got)
	}
	if !hub.sharedHost.connected(g.ids[2].ID()) {
		t.Error("an admitted peer was cut off")
	}

	hub.Admit(nil)
	eventually(t, "the leaver to be cut off", func() bool { return !leaver.connected(0) })
	if dialHost(t.Context(), hub.Host(), leaver.Host()) == nil {
		t.Error("the gater still lets the leaver through")
	}
	awaitMesh(t, nets...)
}

func TestRelayCarriesNoFormerMember(t *testing.T) {
	g := newTestGroup(t, 2)
	next := g.successor(g.ids[0])
	relay := next.start(t, 0, Config{Relay: true})
	former, proposed := must(keys.NewIdentity("former")), must(keys.NewIdentity("proposed"))
	relay.Admit([]keys.Member{memberOf(g.ids[1]), memberOf(former), memberOf(proposed, "/ip4/127.0.0.1/tcp/1")})
	for id, want := range map[*keys.Identity]bool{g.ids[1]: true, proposed: true, former: false} {
		h := applicationHost(t, id)
		_, err := client.Reserve(t.Context(), h, peer.AddrInfo{ID: relay.Host().ID(), Addrs: relay.Host().Addrs()})
		if (err == nil) != want || !relay.sharedHost.connected(id.ID()) {
			t.Errorf("%s asked for a place and got the error %v", id.Name(), err)
		}
	}
	if f := (relayFilter{relay.sharedHost}); f.AllowConnect(former.ID(), nil, proposed.ID()) || f.AllowConnect(proposed.ID(), nil, former.ID()) {
		t.Error("a former member may use a circuit")
	}
}

func TestRelayOutlivesTheNetworkThatStartedIt(t *testing.T) {
	g := newTestGroup(t, 1)
	ids := []*keys.Identity{must(keys.NewIdentity("a")), must(keys.NewIdentity("b"))}
	next := g.successor(g.ids[0], ids[0], ids[1])
	first := g.start(t, 0, Config{Relay: true})
	nets := []*Network{next.beside(t, first)}
	first.Close()
	for _, id := range ids {
		nets = append(nets, next.start(t, next.number(id), Config{Host: applicationHost(t, id), Peers: first.Addrs()}))
	}
	awaitMesh(t, nets...)
}

func TestEveryOpenEpochMeetsAnApplicationsRouter(t *testing.T) {
	g := newTestGroup(t, 2)
	next := g.successor(g.ids...)
	a := g.start(t, 0, Config{})
	h := applicationHost(t, g.ids[1], anyTCP)
	b := g.start(t, 1, Config{Host: h, PubSub: must(pubsub.NewGossipSub(t.Context(), h)), Peers: a.Addrs()})
	early := next.beside(t, b)
	mustConnect(t, b, 0)
	listeners := func(nets ...*Network) {
		for _, n := range nets {
			eventually(t, "a listener on the topic", func() bool { return len(n.topic.ListPeers()) == 1 })
		}
	}
	listeners(a, b) // so b's earlier subscription for the next epoch has arrived too
	listeners(next.beside(t, a), early, a, b)
}

func TestAPeersSubscriptionsAreBounded(t *testing.T) {
	g := newTestGroup(t, 2)
	filter, held := topicFilter{g.start(t, 0, Config{}).sharedHost}, map[string]bool{}
	for i := range 3 * maxTopics {
		topic := scoped(keys.GroupID{byte(i)}, "addresses/1")
		subs := []*pb.RPC_SubOpts{{Topicid: &topic, Subscribe: new(true)}, {Topicid: new("news"), Subscribe: new(true)}}
		for _, sub := range must(filter.FilterIncomingSubscriptions(g.ids[1].ID(), subs)) {
			held[sub.GetTopicid()] = true
			if !sub.GetSubscribe() {
				delete(held, sub.GetTopicid())
			}
		}
		if !held[topic] || len(held) != min(i+1, maxTopics) {
			t.Fatalf("after %d subscriptions it holds %d", i+1, len(held))
		}
	}
}

func TestLimitOnStreamsGrowsWithTheGroup(t *testing.T) {
	g := newTestGroup(t, 2)
	n := g.start(t, 0, Config{})
	room := func() (count int) {
		for ; ; count++ {
			scope, err := n.Host().Network().ResourceManager().OpenStream(g.ids[1].ID(), network.DirInbound)
			if err != nil || count > 10*keys.MaxMembers {
				return count
			}
			defer scope.Done()
		}
	}
	before := room()
	ids := slices.Clone(g.ids)
	for i := range 40 {
		ids = append(ids, must(keys.NewIdentity(fmt.Sprint("new", i))))
	}
	g.successor(ids...).beside(t, n)
	if after := room(); before > 88 || after < before+2*40 {
		t.Errorf("a member had room for %d streams, and then for %d", before, after)
	}
}

func TestManyEpochsInAnyOrderLeaveNothing(t *testing.T) {
	for _, ownHosts := range []bool{true, false} {
		t.Run(fmt.Sprint("own hosts ", ownHosts), func(t *testing.T) {
			defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
			g, random := newTestGroup(t, 2), rand.New(rand.NewPCG(1, 2))
			var cfgs [2]Config
			for i := range cfgs {
				cfgs[i].Relay = ownHosts
				if !ownHosts {
					cfgs[i].Host = applicationHost(t, g.ids[i], anyTCP)
					defer cfgs[i].Host.Close()
				}
			}
			a := g.start(t, 0, cfgs[0])
			cfgs[1].Peers = a.Addrs()
			b := g.start(t, 1, cfgs[1])
			awaitMesh(t, a, b)
			// From here on, goroutines must come and go with the networks.
			eventually(t, "the routers to meet", func() bool { return len(a.topic.ListPeers())+len(b.topic.ListPeers()) == 2 })
			level := goleak.IgnoreCurrent()

			open := [2][]*Network{{a}, {b}}
			var closed []*Network
			closeOne := func(side int) {
				i := random.IntN(len(open[side]))
				if err := open[side][i].Close(); err != nil {
					t.Error(err)
				}
				closed, open[side] = append(closed, open[side][i]), slices.Delete(open[side], i, i+1)
			}
			for range 40 {
				g = g.successor(g.ids...)
				pair := []*Network{g.beside(t, a), g.beside(t, b)}
				awaitRecords(t, pair...)
				cert, _, _ := keys.Deal(g.Group, g.ids)
				for side, n := range pair {
					n.ServeCertificate(cert) // never stopped, so closing the network must stop it
					open[side] = append(open[side], n)
					for len(open[side]) > 1+random.IntN(12) {
						closeOne(side)
					}
				}
			}
			last := g.successor(g.ids...)
			kept := []*Network{last.beside(t, a), last.beside(t, b)}
			for side := range open {
				for len(open[side]) > 0 {
					closeOne(side)
				}
			}
			for _, n := range closed {
				if n.group.Epoch() > 0 { // the router's protocol ID holds the ID of epoch 0
					eventually(t, "an epoch's handlers and streams to go", func() bool { return len(mentions(n.Host(), n.group)) == 0 })
				}
			}
			if conns := a.Host().Network().Conns(); len(conns) == 0 || len(a.sharedHost.router.GetTopics()) > 1 {
				t.Errorf("%d connections and the topics %v", len(conns), a.sharedHost.router.GetTopics())
			}
			goleak.VerifyNone(t, level, goleak.IgnoreAnyFunction("github.com/bcrb-net/bcrb/bootstrap.(*Network).maintain"),
				goleak.IgnoreAnyFunction("github.com/bcrb-net/bcrb/bootstrap.(*addrBook).keepSaved"))

			for _, n := range kept {
				n.Close()
				ours := func(id protocol.ID) bool { return strings.HasPrefix(string(id), "/bcrb") }
				if ids := n.Host().Mux().Protocols(); slices.ContainsFunc(ids, ours) || n.Host().ConnManager().IsProtected(g.ids[1-n.self].ID(), "") {
					t.Errorf("a member is still protected, or handlers are left: %v", ids)
				}
				if conns := n.Host().Network().Conns(); ownHosts != (len(conns) == 0) {
					t.Errorf("%d connections are left", len(conns))
				}
			}
		})
	}
}

func TestBesideMayRaceWithTheLastClose(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	g := newTestGroup(t, 1)
	for range 10 {
		n := g.start(t, 0, Config{})
		var racers sync.WaitGroup
		for range 3 {
			racers.Go(func() {
				next, err := n.Beside(t.Context(), g.successor(g.ids...).Group, "")
				if err == nil {
					if len(next.Addrs()) == 0 {
						t.Error("an open network does not listen")
					}
					err = next.Close()
				}
				if err != nil && !errors.Is(err, errNetworkClosed) {
					t.Error(err)
				}
			})
		}
		racers.Go(func() { n.Close() })
		racers.Wait()
	}
}

func TestCeremonyBesideARunningEpoch(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, erin := newTestGroup(t, 2), must(keys.NewIdentity("erin"))
		a := g.start(t, 0, Config{})
		b := g.start(t, 1, Config{Peers: a.Addrs()})
		awaitMesh(t, a, b)
		cert, _, _ := keys.Deal(g.Group, g.ids)
		a.ServeCertificate(cert)
		b.ServeCertificate(cert)

		next, rival := g.successor(g.ids[0], g.ids[1], erin), g.successor(g.ids[0], erin)
		r := newCeremonyRig(t, next)
		first := r.hold(next.beside(t, a), true)
		first.await(g.ids[1].Name() + ": it runs an older release, or has not heard of the proposal")

		mistaken := rival.start(t, rival.number(erin), Config{Peers: a.Addrs()})
		abandoned := newCeremonyRig(t, rival).hold(mistaken, true)
		first.await("erin: it has another group file")

		newcomer := next.beside(t, mistaken)
		mistaken.Close()
		if <-abandoned.done; !errors.Is(abandoned.err, errNetworkClosed) {
			t.Errorf("a ceremony on a closed network gave %v", abandoned.err)
		}
		r.requireOneKey(first, r.hold(next.beside(t, b), true), r.hold(newcomer, true))
	})
}
