package simnet

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/quic-go/quic-go"
	"go.uber.org/fx"

	"github.com/bcrb-net/bcrb/internal/base/testhook"
)

const (
	fixedPort = 4001
	// defaultConnectTimeout is that of libp2p's TCP transport.
	defaultConnectTimeout = 5 * time.Second
)

func init() {
	testhook.Sockets = func(listen []ma.Multiaddr, connectTimeout time.Duration) libp2p.Option {
		for _, addr := range listen {
			ip, _ := netip.AddrFromSlice(addr[0].RawValue())
			if m := machineAt(ip); m != nil {
				return m.sockets(connectTimeout)
			}
		}
		return nil
	}
}

// TCP returns an address for a host on the machine to listen on. Any other port works too.
func (m *Machine) TCP() ma.Multiaddr {
	return ma.StringCast(fmt.Sprintf("/ip4/%s/tcp/%d", m.ip, fixedPort))
}

// QUIC is like [Machine.TCP], for QUIC.
func (m *Machine) QUIC() ma.Multiaddr {
	return ma.StringCast(fmt.Sprintf("/ip4/%s/udp/%d/quic-v1", m.ip, fixedPort))
}

// Transports gives a host TCP and QUIC on the machine, and no other transport. Another option
// must say where it listens.
func (m *Machine) Transports() libp2p.Option {
	return libp2p.ChainOptions(
		m.sockets(defaultConnectTimeout), libp2p.Transport(libp2pquic.NewTransport),
		libp2p.DisableIdentifyAddressDiscovery(), // x/simlibp2p reports that address discovery stalls a synctest bubble
		libp2p.DisableMetrics(),
		func(cfg *libp2p.Config) error {
			cfg.PrometheusRegisterer = prometheus.NewRegistry()
			return nil
		},
	)
}

// NewHost returns a host with libp2p's default windows, limits and security, as an application
// would make one. Pass [libp2p.ListenAddrs] with [Machine.TCP], [Machine.QUIC] or both.
func (m *Machine) NewHost(opts ...libp2p.Option) (host.Host, error) {
	return libp2p.New(m.Transports(), libp2p.ChainOptions(opts...))
}

func (m *Machine) sockets(connectTimeout time.Duration) libp2p.Option {
	newTCP := func(upgrader transport.Upgrader, resources network.ResourceManager) *tcpTransport {
		return &tcpTransport{m, upgrader, resources, connectTimeout}
	}
	return libp2p.ChainOptions(libp2p.Transport(newTCP), libp2p.QUICReuse(m.newQUICSockets))
}

// newQUICSockets puts inbound connections under the resource manager, as libp2p's default does.
func (m *Machine) newQUICSockets(life fx.Lifecycle, resources network.ResourceManager, reset quic.StatelessResetKey, token quic.TokenGeneratorKey) (*quicreuse.ConnManager, error) {
	admit := func(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
		addr, err := quicreuse.ToQuicMultiaddr(client.RemoteAddr, quic.Version1)
		if err != nil {
			return ctx, err
		}
		scope, err := resources.OpenConnection(network.DirInbound, false, addr)
		if err != nil {
			return ctx, err
		}
		context.AfterFunc(ctx, scope.Done)
		return network.WithConnManagementScope(ctx, scope), nil
	}
	sockets, err := quicreuse.NewConnManager(reset, token,
		quicreuse.ConnContext(admit),
		quicreuse.VerifySourceAddress(resources.VerifySourceAddress),
		quicreuse.OverrideListenUDP(m.listenUDP),
		quicreuse.OverrideSourceIPSelector(func() (quicreuse.SourceIPSelector, error) { return sourceIP(m.ip.AsSlice()), nil }),
	)
	if err == nil {
		life.Append(fx.StopHook(sockets.Close))
	}
	return sockets, err
}

type sourceIP net.IP

func (ip sourceIP) PreferredSourceIPForDestination(*net.UDPAddr) (net.IP, error) {
	return net.IP(ip), nil
}

// A tcpTransport hands simulated connections to libp2p's upgrader, which secures and multiplexes
// them. libp2p's own TCP transport can listen only on a real socket.
type tcpTransport struct {
	machine        *Machine
	upgrader       transport.Upgrader
	resources      network.ResourceManager
	connectTimeout time.Duration
}

func (t *tcpTransport) Dial(ctx context.Context, addr ma.Multiaddr, id peer.ID) (transport.CapableConn, error) {
	scope, err := t.resources.OpenConnection(network.DirOutbound, true, addr)
	if err != nil {
		return nil, err
	}
	raw, err := t.connect(ctx, addr)
	if err != nil {
		scope.Done()
		return nil, err
	}
	return t.upgrader.Upgrade(ctx, t, raw, network.DirOutbound, id, scope)
}

func (t *tcpTransport) connect(ctx context.Context, addr ma.Multiaddr) (manet.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, t.connectTimeout)
	defer cancel()
	at, err := manet.ToNetAddr(addr)
	if err != nil {
		return nil, err
	}
	raw, err := t.machine.dial(ctx, at.(*net.TCPAddr).AddrPort())
	if err != nil {
		return nil, err
	}
	return manet.WrapNetConn(raw)
}

func (t *tcpTransport) Listen(addr ma.Multiaddr) (transport.Listener, error) {
	at, err := manet.ToNetAddr(addr)
	if err != nil {
		return nil, err
	}
	raw, err := t.machine.listenTCP(at.(*net.TCPAddr).Port)
	if err != nil {
		return nil, err
	}
	wrapped, err := manet.WrapNetListener(raw)
	if err != nil {
		return nil, err
	}
	return t.upgrader.UpgradeGatedMaListener(t, t.upgrader.GateMaListener(wrapped)), nil
}

func (*tcpTransport) CanDial(addr ma.Multiaddr) bool {
	return len(addr) == 2 && addr[0].Code() == ma.P_IP4 && addr[1].Code() == ma.P_TCP
}

func (*tcpTransport) Protocols() []int { return []int{ma.P_TCP} }
func (*tcpTransport) Proxy() bool      { return false }
