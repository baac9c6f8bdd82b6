package bootstrap

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
)

// A node does not try to find out whether it is behind a NAT. It makes a reservation at every member whose
// address record offers to relay, and every dial falls back on those relays. libp2p's own relay selection
// does not work in a closed group, because it needs relays with public addresses, and outside peers to test
// reachability.

// startRelay starts the relay service, if it is configured. The relay serves the active peers on the
// allowlist, with no limit on time or bytes.
func (s *sharedHost) startRelay() error {
	if !s.cfg.Relay {
		return nil
	}
	resources := relay.DefaultResources()
	resources.Limit = nil
	resources.BufferSize = relayBufferSize
	resources.MaxCircuits = maxRelayed // for each peer
	resources.MaxReservations = maxRelayed
	resources.MaxReservationsPerIP = maxRelayed
	resources.MaxReservationsPerASN = maxRelayed
	service, err := relay.New(s.host, relay.WithResources(resources), relay.WithACL(relayFilter{s}))
	if err != nil {
		return fmt.Errorf("start the relay: %w", err)
	}
	s.onClose(service.Close)
	return nil
}

// A relayFilter lets only active peers use the relay. Former members may still connect, but may not use it.
type relayFilter struct{ sharedHost *sharedHost }

func (f relayFilter) carries(id peer.ID) bool {
	l, ok := f.sharedHost.allowlist().peers[id]
	return ok && l.active
}

func (f relayFilter) AllowReserve(id peer.ID, _ ma.Multiaddr) bool { return f.carries(id) }

func (f relayFilter) AllowConnect(from peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	return f.carries(from) && f.carries(to)
}

// A reservation is our registration at a relay. It ends when its connection closes.
type reservation struct {
	conn  network.Conn
	renew time.Time
}

func (s *sharedHost) keepReservation(c *peerState) {
	if !s.offersRelay(c) {
		return
	}
	c.mu.Lock()
	held := c.reservation
	c.mu.Unlock()
	if held.conn != nil && !held.conn.IsClosed() && time.Now().Before(held.renew) {
		return
	}
	if conn := s.directConn(c.id); conn != nil {
		s.goOnce(&c.reserving, func() { s.reserve(c, conn) })
	}
}

func (s *sharedHost) reserve(c *peerState, conn network.Conn) {
	ctx, cancel := context.WithTimeout(network.WithNoDial(s.ctx, "reserve"), requestTimeout)
	defer cancel()
	wait := reservationInterval
	if _, err := client.Reserve(ctx, contextBoundHost{s.host}, peer.AddrInfo{ID: c.id}); err != nil {
		log.Debugw("no place on the relay", "peer", c.id, "err", err)
		wait = maintenanceInterval
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reservation = reservation{conn, time.Now().Add(wait)}
}

// contextBoundHost resets each stream when the context that opened it ends. Without that, client.Reserve
// would wait a minute for a relay that does not answer, and so would Close.
type contextBoundHost struct{ host.Host }

func (h contextBoundHost) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	s, err := h.Host.NewStream(ctx, id, protocols...)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = s.Reset() })
	}
	return s, err
}

// circuitsTo returns relayed addresses for a peer, through a few of the relays that we are directly connected
// to.
func (s *sharedHost) circuitsTo(id peer.ID) []ma.Multiaddr {
	var circuits []ma.Multiaddr
	active := s.allowlist().active
	for _, i := range rand.Perm(len(active)) {
		via := active[i].peerState
		if via.id != id && len(circuits) < maxRelaysPerDial && s.offersRelay(via) && s.directConn(via.id) != nil {
			circuits = append(circuits, p2pAddr(via.id).Encapsulate(ma.StringCast("/p2p-circuit")))
		}
	}
	return circuits
}

// directConn returns a connection to the peer that is not relayed, or nil.
func (s *sharedHost) directConn(id peer.ID) network.Conn {
	for _, conn := range s.host.Network().ConnsToPeer(id) {
		if !isRelayed(conn.RemoteMultiaddr()) {
			return conn
		}
	}
	return nil
}
