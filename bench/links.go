package main

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/lab/delay"
)

var loopback = netip.MustParseAddr("127.0.0.1")

// links is the network between the members, all on loopback. Member i is dialled at port
// base+i. With a delay, a proxy holds that port and the member listens at another.
type links struct {
	n, base int
	proxy   *delay.Proxy      // nil without a delay
	sockets map[uint64]socket // the byte counts at the last call of carried

	uncounted    map[netip.AddrPort]bool // where replicas listen; their connections cost the members nothing
	signRequests atomic.Uint64           // see countingHost
}

func newLinks(s spec) (*links, error) {
	// This range is below the ports that the kernel gives to outgoing connections.
	const lowest, highest = 20000, 32000
	l := &links{n: s.n, base: lowest + rand.N(highest-lowest), uncounted: map[netip.AddrPort]bool{}}
	for free := 0; free < 2*s.n; free++ {
		if probe, err := net.Listen("tcp", l.dialAt(free).String()); err == nil {
			probe.Close()
		} else if l.base, free = l.base+free+1, -1; l.base > highest {
			return nil, fmt.Errorf("find %d free loopback ports in a row: %w", 2*s.n, err)
		}
	}
	if s.delay == 0 {
		return l, nil
	}
	l.proxy = delay.New(s.delay)
	for i := range s.live() {
		if err := l.proxy.Forward(l.dialAt(i).String(), l.listenAt(i).String()); err != nil {
			return nil, err
		}
	}
	return l, nil
}

func (l *links) dialAt(member int) netip.AddrPort {
	return netip.AddrPortFrom(loopback, uint16(l.base+member))
}

func (l *links) listenAt(member int) netip.AddrPort {
	if l.proxy != nil {
		return l.dialAt(l.n + member)
	}
	return l.dialAt(member)
}

// newHost returns a host without resource limits, which advertises only the address at which peers should dial
// it. The host does not dial out from its listening port. So any socket whose remote end is a member's
// listening port has dialled that member. [links.carried] uses this to detect a connection that bypasses the
// proxy.
func (l *links) newHost(member int, identity libp2p.Option) (host.Host, error) {
	addrs := func(a netip.AddrPort) []multiaddr.Multiaddr {
		return []multiaddr.Multiaddr{multiaddr.StringCast(fmt.Sprintf("/ip4/%v/tcp/%d", a.Addr(), a.Port()))}
	}
	return libp2p.New(
		identity,
		libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()),
		libp2p.ListenAddrs(addrs(l.listenAt(member))...),
		libp2p.AddrsFactory(func([]multiaddr.Multiaddr) []multiaddr.Multiaddr { return addrs(l.dialAt(member)) }),
		libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.DisableRelay(),
		libp2p.DisableMetrics(),
	)
}

// carried returns how many bytes the members in this process have exchanged, with each other and with their
// clients, since the last call. complete is false if a socket has closed meanwhile, because its count is then
// lost.
func (l *links) carried() (bytes uint64, complete bool, err error) {
	now, err := tcpSockets()
	if err != nil {
		return 0, false, err
	}
	maps.DeleteFunc(now, func(_ uint64, s socket) bool { return l.uncounted[s.local] || l.uncounted[s.peer] })
	for cookie, s := range now {
		if member := int(s.peer.Port()) - l.base - l.n; l.proxy != nil && 0 <= member && member < l.n && s.local.Addr() != delay.Source {
			return 0, false, fmt.Errorf("%v found a way around the delaying proxy to member %d", s.local, member)
		}
		bytes += s.received - l.sockets[cookie].received
		delete(l.sockets, cookie)
	}
	complete, l.sockets = len(l.sockets) == 0, now
	if l.proxy != nil { // the kernel has counted each byte on both sides of the proxy
		return l.proxy.Relayed(), true, nil
	}
	return bytes, complete, nil
}
