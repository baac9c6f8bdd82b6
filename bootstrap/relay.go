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

// A node does not try to find out whether it is behind a NAT. It reserves a place
// on every member whose record offers to relay, and every dial falls back on those
// members. libp2p's own relay selection is of no use in a group: it wants relays
// with public addresses, and strangers to probe reachability.

// startRelay serves members without a limit on time or bytes. The gater has already
// kept everyone else off this host.
func (n *Network) startRelay() error {
	if !n.cfg.Relay {
		return nil
	}
	size := len(n.members)
	resources := relay.DefaultResources()
	resources.Limit = nil
	resources.BufferSize = relayBufferSize
	resources.MaxCircuits = 2 * size // for each member; dials may cross
	resources.MaxReservations = size
	resources.MaxReservationsPerIP = size
	resources.MaxReservationsPerASN = size
	service, err := relay.New(n.host, relay.WithResources(resources))
	if err != nil {
		return fmt.Errorf("start the relay: %w", err)
	}
	n.onClose(service.Close)
	return nil
}

// reservation is our place on a relay, which ends with the connection.
type reservation struct {
	conn  network.Conn
	renew time.Time
}

func (n *Network) keepReservation(member int) {
	if !n.book.get(member).relay {
		return
	}
	c := n.members[member]
	c.mu.Lock()
	held := c.reservation
	c.mu.Unlock()
	if held.conn != nil && !held.conn.IsClosed() && time.Now().Before(held.renew) {
		return
	}
	if conn := n.directConn(member); conn != nil {
		n.goOnce(&c.reserving, func() { n.reserve(c, conn) })
	}
}

func (n *Network) reserve(c *contact, conn network.Conn) {
	ctx, cancel := context.WithTimeout(network.WithNoDial(n.ctx, "reserve"), requestTimeout)
	defer cancel()
	wait := reservationInterval
	if _, err := client.Reserve(ctx, impatientHost{n.host}, peer.AddrInfo{ID: c.id}); err != nil {
		log.Debugw("no place on the relay", "peer", c.id, "err", err)
		wait = upkeepInterval
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reservation = reservation{conn, time.Now().Add(wait)}
}

// impatientHost ends each stream with the context that opened it. Reserve would
// otherwise wait a minute for a mute relay, and Close with it.
type impatientHost struct{ host.Host }

func (h impatientHost) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	s, err := h.Host.NewStream(ctx, id, protocols...)
	if err == nil {
		context.AfterFunc(ctx, func() { _ = s.Reset() })
	}
	return s, err
}

// circuitsTo returns ways to a member through a few of the relays that we reach.
func (n *Network) circuitsTo(member int) []ma.Multiaddr {
	var circuits []ma.Multiaddr
	for _, via := range rand.Perm(len(n.members)) {
		if via != member && len(circuits) < maxRelaysPerDial && n.book.get(via).relay && n.directConn(via) != nil {
			circuits = append(circuits, p2pAddr(n.members[via].id).Encapsulate(ma.StringCast("/p2p-circuit")))
		}
	}
	return circuits
}

// directConn returns a connection with the member that no relay carries, or nil.
func (n *Network) directConn(member int) network.Conn {
	for _, conn := range n.host.Network().ConnsToPeer(n.members[member].id) {
		if !isRelayed(conn.RemoteMultiaddr()) {
			return conn
		}
	}
	return nil
}
