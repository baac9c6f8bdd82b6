package streams

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// A session is the one place from which a peer may follow our log. The newest stream
// takes it, as the one before may be dead. It is guarded by link.stateMu.
//
// A node opens a stream only after its last has ended. So two connections that keep
// taking the seat from each other lead to two running copies of one identity. The
// older connection then keeps it, for as long as it lives.
type logSession struct {
	holder *conn
	evict  context.CancelFunc

	loser     string // the connection that was last evicted by another
	swaps     int
	swappedAt time.Time
	twinSeen  time.Time
}

const twinProblem = "two copies of its identity are running; stop the one that was started by mistake"

// claimSession returns a refusal if another copy of the peer has the seat.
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

// contested notes that one connection asks for the seat of another.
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
