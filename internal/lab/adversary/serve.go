package adversary

import (
	"context"
	"errors"
	"io"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A shownLog is the log for one follower. It holds only the entries that the follower has not yet reported as
// stored.
type shownLog struct {
	floor   uint64
	entries []entry
}

func (l *shownLog) end() uint64 { return l.floor + uint64(len(l.entries)) }

func (l *shownLog) trim(position uint64) {
	position = min(max(position, l.floor), l.end())
	l.floor, l.entries = position, l.entries[position-l.floor:]
}

// chunkAfter returns as many entries as one chunk may hold.
func (l *shownLog) chunkAfter(position uint64) []entry {
	if position < l.floor || position > l.end() {
		return nil
	}
	entries, room := l.entries[position-l.floor:], wire.MaxCiphertext
	for i, e := range entries {
		room -= len(e.data) + len(e.Statements)
		if room < 0 || i == wire.MaxChunkFrames {
			return entries[:i]
		}
	}
	return entries
}

// A logWriter writes a log to one follower. It continues from whatever position and hash the follower names.
type logWriter struct {
	*stream
	at      wire.Cursor
	markKey [32]byte
}

// encode makes a chunk, which is a heartbeat if there are no entries.
func (w *logWriter) encode(entries []entry) []byte {
	for _, e := range entries {
		w.at.Position, w.at.Hash = w.at.Position+1, w.at.Hash.Next(e.Frame)
	}
	mark := wire.NewMark(w.markKey, w.at.Position, w.at.Hash)
	b := wire.ChunkHeader{End: w.at.Position, Frames: len(entries), Mark: mark}.Append(nil)
	for _, e := range entries {
		b = append(wire.AppendFrame(b, e.Frame, len(e.data)), e.data...)
	}
	return b
}

func (m *Member) serveLog(s *stream) error {
	at, err := wire.ReadResume(s.reader)
	if err != nil {
		return err
	}
	if err := s.send(wire.AppendReply(nil, nil)); err != nil {
		return err
	}
	s.repeat(func() error {
		position, err := wire.ReadReport(s.reader)
		m.mu.Lock()
		defer m.mu.Unlock()
		m.logs[s.peer].trim(position)
		return err
	})
	return m.hooks.serve(&logWriter{stream: s, at: at, markKey: m.ring.MarkKey()})
}

func (m *Member) serveShown(w *logWriter) error {
	for {
		var entries []entry
		beat, cancel := context.WithTimeout(w.ctx, heartbeat)
		m.mu.Lock()
		err := m.await(beat, func() bool {
			entries = m.logs[w.peer].chunkAfter(w.at.Position)
			return len(entries) > 0
		})
		m.mu.Unlock()
		cancel()
		if err == nil || errors.Is(err, context.DeadlineExceeded) {
			err = w.send(w.encode(entries))
		}
		if err != nil {
			return err
		}
	}
}

func (m *Member) serveRepair(s *stream) error {
	queries, err := wire.ReadQueries(s.reader, m.group.Size())
	if err != nil {
		return err
	}
	if err := s.send(wire.AppendReply(nil, nil)); err != nil {
		return err
	}
	for _, q := range queries {
		if err := m.hooks.answer(s, q); err != nil {
			return err
		}
	}
	_, err = io.Copy(io.Discard, s.reader) // wait for the peer to close, since a reset could overtake the answers
	return err
}

func (m *Member) answerHonestly(s *stream, q wire.Query) error {
	m.mu.Lock()
	held := m.held[q.Slot]
	ready, _ := m.machine.Readied(q.Slot)
	if q.Slot.Number <= m.machine.Progress(q.Slot.Sender).Committed {
		ready = held.Digest
	}
	m.mu.Unlock()
	if held.Digest != q.Ciphertext {
		held.Data = nil
	}
	return s.answer(ready, held.Data)
}

func (s *stream) answer(ready protocol.Digest, ciphertext []byte) error {
	return s.send(append(wire.AppendAnswer(nil, ready, len(ciphertext)), ciphertext...))
}
