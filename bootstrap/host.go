package bootstrap

import (
	"fmt"
	"reflect"
	"slices"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/quic-go/quic-go"
)

// startHost creates our own host, unless the application has given us one. The host does not listen yet. Its
// ports, receive windows and connection limits are chosen for the epoch of the first network.
func (s *sharedHost) startHost() error {
	if !s.ownsHost() {
		return nil
	}
	var err error
	if s.plan, err = planListening(s.cfg); err != nil {
		return err
	}
	resources, err := newResourceManager(s.cfg.Group.Size(), func() int { return s.allowlist().streamsPerPeer() })
	if err != nil {
		return fmt.Errorf("set resource limits: %w", err)
	}
	window := streamWindow(s.cfg.Group.Size())
	h, err := libp2p.New(
		libp2p.Identity(s.cfg.Identity.PrivKey()),
		libp2p.UserAgent("bcrb"),
		libp2p.NoListenAddrs,
		libp2p.AddrsFactory(func(addrs []ma.Multiaddr) []ma.Multiaddr {
			return appendNew(slices.Clone(s.plan.announce), shareable(addrs)...)
		}),

		s.tcpTransport(),
		quicTransport(window),
		libp2p.EnableRelay(),
		// TLS comes first because its AES-GCM moves bulk data faster than Noise's ChaCha20.
		libp2p.Security(tls.ID, newJoiningTLS),
		libp2p.Security(noise.ID, noise.New),
		libp2p.Muxer(yamux.ID, newMuxer(window)),

		libp2p.ConnectionGater(gater{s.allows}),
		libp2p.ConnectionManager(connmgr.NullConnMgr{}), // only allowed peers connect, so none need be trimmed
		libp2p.ResourceManager(resources),

		libp2p.SwarmOpts(swarm.WithDialRanker(rankAddrs), swarm.WithDialTimeoutLocal(dialTimeout)),
		// Turn off black hole detection. It would mistake a long outage for a network without UDP or IPv6,
		// and stop dialling.
		libp2p.UDPBlackHoleSuccessCounter(nil),
		libp2p.IPv6BlackHoleSuccessCounter(nil),
		// Declare that we may be behind a NAT. Otherwise relays and hole punching would wait until libp2p had
		// worked out whether we are reachable.
		libp2p.ForceReachabilityPrivate(),
		libp2p.DisableIdentifyAddressDiscovery(),
		withoutMetrics,
	)
	if err != nil {
		_ = resources.Close()
		return fmt.Errorf("make the libp2p host: %w", err)
	}
	s.host = h
	s.onClose(h.Close)
	return nil
}

// withoutMetrics turns off libp2p's metrics. It also sets a private registry, because libp2p's event bus
// would otherwise register its metrics in the global one, even with metrics off.
func withoutMetrics(cfg *libp2p.Config) error {
	cfg.DisableMetrics = true
	cfg.PrometheusRegisterer = prometheus.NewRegistry()
	return nil
}

// newMuxer returns a yamux multiplexer whose streams have a fixed receive window. That avoids a bug in yamux
// v5: each time that it widens a window, it fails to tell the sender about some credit. Once the lost credit
// adds up to half the window, the stream hangs for ever.
func newMuxer(window int) *yamux.Transport {
	muxer := *yamux.DefaultTransport
	muxer.InitialStreamWindowSize = uint32(min(window, maxFixedWindow))
	muxer.MaxStreamWindowSize = muxer.InitialStreamWindowSize
	muxer.ConnectionWriteTimeout = writeTimeout
	return &muxer
}

func quicTransport(window int) libp2p.Option {
	return libp2p.Transport(func(key crypto.PrivKey, conns *quicreuse.ConnManager, gate connmgr.ConnectionGater, resources network.ResourceManager) (transport.Transport, error) {
		conns.ClientConfig().HandshakeIdleTimeout = noAnswerTimeout
		setQUICWindows(conns.ClientConfig(), window)
		if server := quicServerConfig(conns); server != nil {
			setQUICWindows(server, window)
		} else {
			log.Warn("this version of libp2p keeps its default receive windows on inbound QUIC connections")
		}
		return libp2pquic.NewTransport(key, conns, nil, gate, resources)
	})
}

// setQUICWindows makes the connection's receive window larger than those of all its bulk streams together. We may
// stop reading a peer's log until a repair request has brought what we lack. With a smaller window, the unread
// log could fill the connection's window, and block the answer to that request.
func setQUICWindows(c *quic.Config, window int) {
	c.InitialStreamReceiveWindow = minStreamWindow
	c.MaxStreamReceiveWindow = uint64(window)
	c.InitialConnectionReceiveWindow = uint64(bulkStreams*window + minStreamWindow/4)
	c.MaxConnectionReceiveWindow = c.InitialConnectionReceiveWindow
}

// quicServerConfig uses reflection to get the QUIC settings of inbound connections, for which libp2p has no
// option. It returns nil if libp2p's field has changed. The resource manager cannot do this job: it limits a
// connection's window but not each stream's, so one paused stream could take the whole window.
func quicServerConfig(conns *quicreuse.ConnManager) *quic.Config {
	field := reflect.ValueOf(conns).Elem().FieldByName("serverConfig")
	if !field.IsValid() || field.Type() != reflect.TypeFor[*quic.Config]() {
		return nil
	}
	return (*quic.Config)(field.UnsafePointer())
}

// A gater lets only the peers on the allowlist connect or be dialled.
type gater struct{ allows func(peer.ID) bool }

func (g gater) InterceptPeerDial(id peer.ID) bool { return g.allows(id) }

func (g gater) InterceptSecured(_ network.Direction, id peer.ID, _ network.ConnMultiaddrs) bool {
	return g.allows(id)
}

func (gater) InterceptAddrDial(peer.ID, ma.Multiaddr) bool { return true }

func (gater) InterceptAccept(network.ConnMultiaddrs) bool { return true }

func (gater) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
