package bootstrap

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	ma "github.com/multiformats/go-multiaddr"
)

// startPuncher runs libp2p's hole punching by hand. As a host option it would try
// each relayed connection once only, and not at all until it has a public address.
func (n *Network) startPuncher() error {
	if !n.ownsHost() {
		return nil
	}
	ids := n.host.(interface{ IDService() identify.IDService }).IDService()
	puncher, err := holepunch.NewService(n.host, ids, n.punchAddrs, holepunch.DirectDialTimeout(silenceTimeout))
	if err != nil {
		return fmt.Errorf("start hole punching: %w", err)
	}
	n.puncher = puncher
	n.onClose(func() error {
		// The service waits for its streams, which only a closed connection ends early.
		_ = n.host.Network().Close()
		return puncher.Close()
	})
	return nil
}

// punchAddrs returns where relays see us, and then our own addresses. It is never
// empty, or the service would not start.
func (n *Network) punchAddrs() []ma.Multiaddr {
	var addrs []ma.Multiaddr
	for member, c := range n.members {
		c.mu.Lock()
		seen := c.seesUsAt
		c.mu.Unlock()
		if seen != nil && n.book.get(member).relay {
			addrs = appendNew(addrs, seen)
		}
	}
	addrs = shareable(appendNew(addrs, n.book.get(n.self).addrs...))
	if len(addrs) > 0 {
		return addrs
	}
	return n.plan.required
}

// backoff spaces the attempts to replace one relayed link.
type backoff struct {
	wait time.Duration // zero while the link is not relayed
	next time.Time
}

// due reports whether to try now. The first call only starts the clock. The jitter
// keeps the two ends from spoiling each other's attempts every time.
func (b *backoff) due(now time.Time) bool {
	if now.Before(b.next) {
		return false
	}
	started := b.wait > 0
	b.wait = min(max(2*b.wait, minUpgradeInterval), maxUpgradeInterval)
	b.next = now.Add(b.wait/2 + rand.N(b.wait/2))
	return started
}

// keepUpgrading looks for a direct way to a member for as long as a relay carries it.
func (n *Network) keepUpgrading(member int) {
	c := n.members[member]
	if n.directConn(member) != nil {
		c.upgrade = backoff{}
	} else if c.upgrade.due(time.Now()) {
		n.goOnce(&c.upgrading, func() { n.upgrade(member) })
	}
}

func (n *Network) upgrade(member int) {
	id := n.members[member].id
	err := n.dial(network.WithForceDirectDial(n.ctx, "leave the relay"), member)
	// A punch must be started by the end that was dialled.
	inbound := func(conn network.Conn) bool { return conn.Stat().Direction == network.DirInbound }
	if err != nil && n.puncher != nil && slices.ContainsFunc(n.host.Network().ConnsToPeer(id), inbound) {
		err = n.puncher.DirectConnect(id)
	}
	if err != nil {
		log.Debugw("staying on the relay", "peer", id, "err", err)
	}
}
