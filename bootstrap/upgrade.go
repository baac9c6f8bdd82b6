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
func (s *station) startPuncher() error {
	if !s.ownsHost() {
		return nil
	}
	ids := s.host.(interface{ IDService() identify.IDService }).IDService()
	puncher, err := holepunch.NewService(s.host, ids, s.punchAddrs, holepunch.DirectDialTimeout(silenceTimeout))
	if err != nil {
		return fmt.Errorf("start hole punching: %w", err)
	}
	s.puncher = puncher
	s.onClose(func() error {
		// The service waits for its streams, which only a closed connection ends early.
		_ = s.host.Network().Close()
		return puncher.Close()
	})
	return nil
}

// punchAddrs returns where relays see us, and then our own addresses. It is never
// empty, or the service would not start.
func (s *station) punchAddrs() []ma.Multiaddr {
	var addrs []ma.Multiaddr
	for _, c := range s.roster().active {
		c.mu.Lock()
		seen := c.seesUsAt
		c.mu.Unlock()
		if seen != nil && s.offersRelay(c.contact) {
			addrs = appendNew(addrs, seen)
		}
	}
	addrs = shareable(appendNew(addrs, s.ownAddrs()...))
	if len(addrs) > 0 {
		return addrs
	}
	return s.plan.required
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

// keepUpgrading looks for a direct way to a peer for as long as a relay carries it.
func (s *station) keepUpgrading(l *listing) {
	if s.directConn(l.id) != nil {
		l.upgrade = backoff{}
	} else if l.upgrade.due(time.Now()) {
		s.goOnce(&l.upgrading, func() { s.upgrade(l) })
	}
}

func (s *station) upgrade(l *listing) {
	id := l.id
	err := s.dial(network.WithForceDirectDial(s.ctx, "leave the relay"), l)
	// A punch must be started by the end that was dialled.
	inbound := func(conn network.Conn) bool { return conn.Stat().Direction == network.DirInbound }
	if err != nil && s.puncher != nil && slices.ContainsFunc(s.host.Network().ConnsToPeer(id), inbound) {
		err = s.puncher.DirectConnect(id)
	}
	if err != nil {
		log.Debugw("staying on the relay", "peer", id, "err", err)
	}
}
