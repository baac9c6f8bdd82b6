package adversary

import (
	"errors"
	"math"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// FalseRepair answers every query with a READY that nobody sent, and with a ciphertext other than the one
// asked for.
//
// Tried counts the false ciphertexts. It does not count false READYs, since a peer cannot prove those false.
type FalseRepair struct{}

func (FalseRepair) install(m *Member) {
	m.hooks.answer = func(s *stream, q wire.Query) error {
		if q.Ciphertext == (protocol.Digest{}) {
			return s.answer(protocol.Digest{1}, nil)
		}
		m.tried.Add(1)
		return s.answer(protocol.Digest{1}, m.draftOf([]byte("not what you asked for"))(q.Slot.Number).Data)
	}
}

// SlowRepair announces a ciphertext, and sends it just fast enough not to time out.
//
// Tried counts the announcements.
type SlowRepair struct{}

func (SlowRepair) install(m *Member) {
	m.hooks.answer = func(s *stream, q wire.Query) error {
		if q.Ciphertext == (protocol.Digest{}) {
			return m.answerHonestly(s, q)
		}
		m.tried.Add(1)
		err := s.send(wire.AppendAnswer(nil, q.Ciphertext, wire.MaxCiphertext))
		for err == nil {
			err = errors.Join(task.Sleep(s.ctx, heartbeat), s.send([]byte{0}))
		}
		return err
	}
}

// FalseMarks tries to convince each peer that the peer is a stale copy, which would stop it. It opens
// handshakes with log marks that are forged, altered, taken from another log, or replayed after their
// positions have been pruned.
//
// Tried counts the handshakes.
type FalseMarks struct{}

// falseMarkKinds is how many different false marks there are. Each handshake with a peer uses the next one.
const falseMarkKinds = 7

func (FalseMarks) install(m *Member) {
	first := make([]wire.Cursor, m.group.Size())
	rounds := make([]atomic.Uint64, m.group.Size())
	m.hooks.repeated = append(m.hooks.repeated, func(peer int) error {
		now := m.cursor(peer)
		if now.Position == 0 {
			return errors.New("no mark to work from yet")
		}
		if first[peer].Position == 0 {
			first[peer] = now
		}
		lies := m.falseCursors(peer, first[peer], now)
		s, err := m.openLog(peer, lies[rounds[peer].Load()%falseMarkKinds])
		if err == nil {
			s.close()
		} else if _, refused := errors.AsType[*wire.Refusal](err); !refused {
			return err // the peer did not get this mark, so try the same one again
		}
		rounds[peer].Add(1)
		m.tried.Add(1)
		return task.Sleep(m.ctx, 3*retryPause)
	})
}

func (m *Member) falseCursors(peer int, first, now wire.Cursor) [falseMarkKinds]wire.Cursor {
	with := func(mark wire.Mark) wire.Cursor {
		return wire.Cursor{Position: mark.Position, Hash: mark.Hash, Mark: mark}
	}
	moved, rehashed := now.Mark, now.Mark
	moved.Position += farSlot
	rehashed.Hash[0]++
	other := (peer + 1) % m.group.Size()
	if other == m.self {
		other = (other + 1) % m.group.Size()
	}
	return [...]wire.Cursor{
		with(moved),
		with(rehashed),
		with(wire.NewMark(m.ring.MarkKey(), farSlot, wire.Hash{1})),
		with(wire.NewMark([32]byte{}, farSlot, wire.Hash{1})),
		with(m.cursor(other).Mark),
		{Position: farSlot, Mark: now.Mark},
		first,
	}
}

// FalseReports claims to have stored more of each log than exists.
type FalseReports struct{}

func (FalseReports) install(m *Member) {
	m.hooks.report = func(uint64) ([]byte, time.Duration) { return wire.AppendReport(nil, math.MaxUint64), reportGap }
}

// RawLog sends these bytes in place of its log, on every stream that asks.
//
// Tried counts the streams.
type RawLog []byte

func (b RawLog) install(m *Member) {
	m.hooks.serve = func(w *logWriter) error {
		if err := w.send(b); err != nil {
			return err
		}
		m.tried.Add(1)
		<-w.ctx.Done()
		return nil
	}
}

// RawRepair sends these bytes as a repair request, again and again.
type RawRepair []byte

func (b RawRepair) install(m *Member) {
	m.hooks.repeated = append(m.hooks.repeated, func(peer int) error {
		s, err := m.open(peer, wire.RepairProtocol(m.greeting.Group), b)
		if err == nil {
			s.close()
		}
		return err
	})
}
