package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strconv"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/lab/delay"
)

// links is the network between the members, all on loopback. Member i is
// dialled at port base+i. With a delay, a proxy holds that port and the member
// listens at another.
type links struct {
	spec
	base    int
	proxy   *delay.Proxy // nil without a delay
	closers []io.Closer
	sockets map[uint64]socket // when last read
}

func newLinks(s spec) (*links, error) {
	// Below the ports that the kernel gives to outgoing connections.
	const lowest, highest, attempts = 20000, 32000, 50
	var err error
	for range attempts {
		l := &links{spec: s, base: lowest + rand.N(highest-lowest)}
		err = l.open()
		if err == nil {
			return l, nil
		}
		l.close()
	}
	return nil, fmt.Errorf("find %d free loopback ports: %w", 2*s.N, err)
}

func (l *links) open() error {
	for i := range 2 * l.N {
		held, err := holdPort(l.base + i)
		if err != nil {
			return err
		}
		if down := i >= l.live() && i < l.N; down {
			l.closers = append(l.closers, held)
		} else {
			held.Close()
		}
	}
	if l.Delay == 0 {
		return nil
	}
	l.proxy = delay.New(l.Delay)
	l.closers = append(l.closers, l.proxy)
	for i := range l.live() {
		if err := l.proxy.Forward(l.dialAt(i).String(), l.listenAt(i).String()); err != nil {
			return err
		}
	}
	return nil
}

func (l *links) close() {
	for _, c := range l.closers {
		c.Close()
	}
}

// A port is a TCP port on loopback.
type port int

func (p port) String() string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(int(p))) }

func (p port) multiaddr() multiaddr.Multiaddr {
	return multiaddr.StringCast("/ip4/127.0.0.1/tcp/" + strconv.Itoa(int(p)))
}

func (l *links) dialAt(member int) port { return port(l.base + member) }

func (l *links) listenAt(member int) port {
	if l.Delay > 0 {
		return port(l.base + l.N + member)
	}
	return l.dialAt(member)
}

// newHost returns a host without limits that tells its peers only the address
// at which they should dial it.
func (l *links) newHost(member int, identity libp2p.Option) (host.Host, error) {
	return libp2p.New(
		identity,
		libp2p.Transport(tcp.NewTCPTransport),
		libp2p.ListenAddrs(l.listenAt(member).multiaddr()),
		libp2p.AddrsFactory(func([]multiaddr.Multiaddr) []multiaddr.Multiaddr {
			return []multiaddr.Multiaddr{l.dialAt(member).multiaddr()}
		}),
		libp2p.ResourceManager(&network.NullResourceManager{}),
		libp2p.DisableRelay(),
		libp2p.DisableMetrics(),
	)
}

// carried returns the bytes that have passed between members in this process
// since the last call, and how many sockets have closed, taking their counts
// with them.
func (l *links) carried() (bytes uint64, closed int, err error) {
	now, err := tcpSockets()
	if err != nil {
		return 0, 0, err
	}
	for cookie, s := range now {
		if l.proxy != nil && l.bypasses(s) {
			return 0, 0, fmt.Errorf("members found a way around the delaying proxy, between %v and %v", s.ends[0], s.ends[1])
		}
		bytes += s.received - l.sockets[cookie].received
		delete(l.sockets, cookie)
	}
	closed, l.sockets = len(l.sockets), now
	if l.proxy != nil {
		return l.proxy.Relayed(), 0, nil
	}
	return bytes, closed, nil
}

// bypasses reports whether a connection has a member at one end, and the proxy at
// neither. Counts of bytes cannot tell: any number may wait unread in a socket.
func (l *links) bypasses(s socket) bool {
	atMember := false
	for _, end := range s.ends {
		p := port(end.Port())
		if !end.IsValid() || end.Addr() == delay.Source || l.dialAt(0) <= p && p < l.dialAt(l.N) {
			return false
		}
		atMember = atMember || l.listenAt(0) <= p && p < l.listenAt(l.N)
	}
	return atMember
}
