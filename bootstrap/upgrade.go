package bootstrap

import (
	"math/rand/v2"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// A backoff spaces out the attempts to replace one relayed link with a direct one.
type backoff struct {
	wait time.Duration // zero while the link is not relayed
	next time.Time
}

// due reports whether to try now. The first call only starts the timer. The jitter keeps the two ends from
// always trying at the same moment, which would make both attempts fail.
func (b *backoff) due(now time.Time) bool {
	if now.Before(b.next) {
		return false
	}
	started := b.wait > 0
	b.wait = min(max(2*b.wait, minUpgradeInterval), maxUpgradeInterval)
	b.next = now.Add(b.wait/2 + rand.N(b.wait/2))
	return started
}

// keepUpgrading tries to get a direct connection to a peer, by dialling or by hole punching, for as long as
// the peer is connected only through a relay.
func (s *sharedHost) keepUpgrading(l *allowedPeer) {
	if s.directConn(l.id) != nil {
		l.upgrade = backoff{}
	} else if l.upgrade.due(time.Now()) {
		s.goOnce(&l.upgrading, func() { logUpgradeFailure(l, s.upgrade(l)) })
	} else if circuit := s.punchCircuit(l.id); circuit != nil && circuit.ID() != l.punched {
		if s.goOnce(&l.upgrading, func() { logUpgradeFailure(l, s.punch(l.id)) }) {
			l.punched = circuit.ID()
		}
	}
}

func (s *sharedHost) upgrade(l *allowedPeer) error {
	err := s.dial(network.WithForceDirectDial(s.ctx, "leave the relay"), l)
	if err != nil && s.punchCircuit(l.id) != nil {
		return s.punch(l.id)
	}
	return err
}

func logUpgradeFailure(l *allowedPeer, err error) {
	if err != nil {
		log.Debugw("staying on the relay", "peer", l.id, "err", err)
	}
}
