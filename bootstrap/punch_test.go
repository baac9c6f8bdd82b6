package bootstrap

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
)

func TestCrossingPunchesGiveWayAtTheLowerIDOnly(t *testing.T) {
	g := newTestGroup(t, 2)
	low := g.start(t, 0, Config{})
	high := g.start(t, 1, Config{Peers: low.Addrs()})
	awaitMesh(t, low, high)
	for n, other := range map[*Network]*Network{low: high, high: low} {
		s, id, givesWay := n.sharedHost, other.Host().ID(), n == low
		answering := make(chan struct{})
		punchHost{s.host, s}.SetStreamHandler("/punch", func(stream network.Stream) {
			defer stream.Close()
			_, _ = stream.Write([]byte{1})
			<-answering
		})
		answered := func() bool {
			stream, err := other.Host().NewStream(t.Context(), s.host.ID(), "/punch")
			if err == nil {
				_, err = stream.Read(make([]byte, 1))
			}
			return err == nil
		}

		starting := s.punchLock(id)
		starting.Lock()
		if answered() == givesWay {
			t.Errorf("lower ID %v: answered %v while starting a punch", givesWay, givesWay)
		}
		starting.Unlock()

		// The next attempt of a punch may arrive while we are still answering the previous one.
		for try := range 2 {
			if !answered() {
				t.Errorf("lower ID %v: try %d was refused", givesWay, try)
			}
		}
		if err := s.punch(id); errors.Is(err, errAnswering) != givesWay {
			t.Errorf("lower ID %v: starting a punch while answering one gave %v", givesWay, err)
		}
		close(answering)
	}
}

func TestPunchStartsOnTheCircuitThatThePeerDialled(t *testing.T) {
	g := newTestGroup(t, 3)
	relay := g.start(t, 0, Config{Relay: true})
	ours := g.start(t, 1, Config{})
	// Close our listener, so that this node can be reached only through the relay.
	ours.Host().Network().(*swarm.Swarm).ListenClose(ours.sharedHost.ownAddrs()...)
	theirs := g.start(t, 2, Config{Host: applicationHost(t, g.ids[2]), Peers: relay.Addrs()})
	if err := dialHost(t.Context(), ours.Host(), relay.Host()); err != nil {
		t.Fatal(err)
	}
	awaitMesh(t, relay, ours, theirs)
	for range 8 { // so that the host itself would prefer this connection
		must(ours.Host().Network().NewStream(t.Context(), theirs.Host().ID()))
	}

	// A swarm would not dial a peer that it is connected to, but its transport does.
	addr := relay.Addrs()[0].Encapsulate(ma.StringCast("/p2p-circuit"))
	circuits := theirs.Host().Network().(*swarm.Swarm).TransportForDialing(addr)
	var crossing transport.CapableConn
	eventually(t, "a second circuit", func() bool {
		var err error
		crossing, err = circuits.Dial(t.Context(), addr, ours.Host().ID())
		return err == nil
	})
	defer crossing.Close()

	var asked atomic.Bool
	punches := multistream.NewMultistreamMuxer[protocol.ID]()
	punches.AddHandler(holepunch.Protocol, func(protocol.ID, io.ReadWriteCloser) error {
		asked.Store(true)
		return nil
	})
	go func() {
		for stream, err := crossing.AcceptStream(); err == nil; stream, err = crossing.AcceptStream() {
			go func() { _ = punches.Handle(stream) }()
		}
	}()
	eventually(t, "a punch", asked.Load)
}

func TestAddressOfFailedPunchIsNotDialledAgain(t *testing.T) {
	g := newTestGroup(t, 2)
	s := g.start(t, 0, Config{}).sharedHost
	hole := peer.AddrInfo{ID: g.ids[1].ID(), Addrs: castAddrs(fmt.Sprint("/ip4/127.0.0.1/tcp/", refusingPort(t)))}
	wantError(t, explainDial(punchHost{s.host, s}.Connect(t.Context(), hole)), "refused")
	if err := s.reach(t.Context(), t.Context(), hole.ID); !errors.Is(err, errNoAddress) {
		t.Errorf("got %v, want no address to dial", err)
	}
}
