package streams

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// A logSession records which stream a peer is using to follow our log. A peer may have only one such stream.
// A new stream evicts the previous one, which may be dead. link.stateMu guards the session.
//
// A node opens a new stream only after its last one has ended. So if two connections keep evicting each
// other, they lead to twins: two running copies of one identity. The older connection then keeps the session
// for as long as it is alive.
type logSession struct {
	holder *conn
	evict  context.CancelFunc

	loser     string // the connection that was last evicted by another
	swaps     int
	swappedAt time.Time
	twinSeen  time.Time
}

const twinProblem = "two copies of its identity are running; stop the one that was started by mistake"

// claimSession gives the session to c, and evicts the stream that had it. It returns a refusal instead if
// another running copy of the peer has the session.
func (l *link) claimSession(c *conn, evict context.CancelFunc) *wire.Refusal {
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	s := &l.session
	if s.holder != nil {
		held, asking := s.holder.stream.Conn(), c.stream.Conn()
		if s.contested(held.ID(), asking.ID()) {
			s.twinSeen = time.Now()
			l.twinLog.Do(func() {
				log.Errorw(twinProblem, "member", l.name, "one", held.RemoteMultiaddr(), "other", asking.RemoteMultiaddr())
			})
			if held.Stat().Opened.Before(asking.Stat().Opened) && s.holder.monitor.quiet() < silence {
				s.loser = asking.ID()
				return &wire.Refusal{Cause: wire.Twin, Detail: "at " + held.RemoteMultiaddr().String()}
			}
		}
		s.evict()
	}
	s.holder, s.evict = c, evict
	return nil
}

func (l *link) releaseSession(c *conn) {
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	if l.session.holder == c {
		l.session.holder = nil
	}
}

// contested records that the connection "asking" wants the session that the connection "held" has. It reports
// whether the two have evicted each other often enough to be twins.
func (s *logSession) contested(held, asking string) bool {
	if held == asking {
		return false
	}
	if asking != s.loser || time.Since(s.swappedAt) > silence {
		s.swaps = 0
	}
	s.loser, s.swaps, s.swappedAt = held, s.swaps+1, time.Now()
	return s.swaps >= twinSwaps
}
