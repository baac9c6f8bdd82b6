package streams

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

var errTooFast = errors.New("too many streams")

// serve does the handshake with a follower, and then sends it our log.
func (l *link) serve(s network.Stream) error {
	ctx, cancel := context.WithCancel(l.ctx)
	defer cancel()
	c := l.attach(ctx, s, smallBuffer)
	defer c.close()
	if !l.handshakes.Allow() {
		return errTooFast
	}
	admitted := l.trackHandshake(cancel)
	cursor, err := l.handshake(c)
	if err != nil {
		return err
	}
	if refusal := l.claimSession(c, cancel); refusal != nil {
		return c.refuse(refusal)
	}
	defer l.releaseSession(c)
	admitted()
	done, err := l.serving.Turn(ctx)
	if err != nil {
		return err
	}
	defer done()

	if !l.greeted {
		l.greeted = true
		l.countHandshake(&l.awaitedFollowers)
	}
	l.update(func(s *LinkState) { s.Serving = true })
	defer l.update(func(s *LinkState) { s.Serving = false })
	defer l.unreported.Store(0)
	l.redial.Raise()
	l.report.Raise()
	return c.duplex(ctx,
		func(ctx context.Context) error { return l.readReports(ctx, c) },
		func(ctx context.Context) error { return l.sendLog(ctx, c, cursor.Position) })
}

// trackHandshake limits how many handshakes one peer can have in progress. A timeout would not do, because a
// slow link may stretch a handshake to any length. Each new stream ends the one that came maxHandshakes
// streams earlier, unless that one has finished its handshake and called admitted.
func (l *link) trackHandshake(end context.CancelFunc) (admitted func()) {
	var spared atomic.Bool
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	l.handshakeCount++
	place := &l.handshaking[l.handshakeCount%maxHandshakes]
	if *place != nil {
		(*place)()
	}
	*place = func() {
		if !spared.Load() {
			end()
		}
	}
	return func() { spared.Store(true) }
}

// greet reads a peer's greeting, and refuses it unless it matches ours.
func (l *link) greet(c *conn) error {
	greeting, err := wire.ReadGreeting(c.reader)
	if err != nil {
		return err
	}
	if refusal := l.check(greeting); refusal != nil {
		return c.refuse(refusal)
	}
	return nil
}

func (l *link) handshake(c *conn) (Cursor, error) {
	if err := l.greet(c); err != nil {
		return Cursor{}, err
	}
	cursor, err := wire.ReadResume(c.reader)
	if err != nil {
		return Cursor{}, err
	}
	if err := l.checkMark(cursor.Mark); err != nil {
		return Cursor{}, err
	}
	cause, err := l.compare(cursor.Position, cursor.Hash)
	if err != nil {
		return Cursor{}, err
	}
	if cause != 0 {
		return Cursor{}, c.refuse(&wire.Refusal{Cause: cause, Detail: fmt.Sprint("at position ", cursor.Position)})
	}
	return cursor, nil
}

// compare checks a position and a running hash against our log. It returns the cause for a refusal, or zero
// if they match.
func (l *link) compare(position uint64, hash Hash) (wire.Cause, error) {
	floor, end, _ := l.cfg.Backend.LogBounds()
	switch {
	case position < floor:
		return wire.Pruned, nil
	case position > end:
		return wire.Fork, nil
	}
	ours, err := l.cfg.Backend.LogHash(position)
	if err != nil || ours == hash {
		return 0, err
	}
	return wire.Fork, nil
}

// checkMark halts the node if a peer's mark proves that our log once had frames that it does not have now.
// Only we can make a valid mark, so no peer can halt a healthy node.
func (l *link) checkMark(mark Mark) error {
	if !mark.MadeWith(l.markKey) {
		return nil
	}
	cause, err := l.compare(mark.Position, mark.Hash)
	if cause != wire.Fork {
		return err
	}
	err = forked(fmt.Sprintf("%s has proof that it sent votes or messages which are not stored here (up to position %d of its log)", l.name, mark.Position))
	l.cfg.Backend.Halt(err)
	return err
}

func (l *link) readReports(ctx context.Context, c *conn) error {
	// Once the peer reports the position "awaited", we subtract "covers" from l.unreported. That is how many
	// bytes were unreported when our log ended at that position.
	var awaited, covers uint64
	for {
		position, err := wire.ReadReport(c.reader)
		if err != nil {
			return err
		}
		_, end, _ := l.cfg.Backend.LogBounds()
		if position > end { // a lie: the peer follows this log, and cannot have more of it than exists
			return fmt.Errorf("%w: a report of %d frames, from a log of %d", wire.ErrMalformed, position, end)
		}
		l.passed.Store(position)
		if position >= awaited {
			awaited, covers = end, l.unreported.Add(-covers)
		}
		if err := l.paceIdle(ctx); err != nil {
			return err
		}
	}
}

// sendLog sends our log from the given position, with heartbeats while there is nothing new. Its writes have
// no deadline, because a follower may pause for any length of time. The follower's reports show whether it is
// alive.
func (l *link) sendLog(ctx context.Context, c *conn, position uint64) error {
	w := logWriter{link: l, conn: c, position: position, buffer: wire.AppendReply(nil, nil)}
	// A write also blocks when the follower has paused our log, which is not a stall. A follower that pauses has
	// a chunk that it has not stored yet. So a blocked write counts as a stall only if the follower has stored
	// every whole chunk that we wrote.
	w.written.Store(position)
	c.writes.Excused = func() bool { return l.passed.Load() < w.written.Load() }
	beat := time.NewTimer(heartbeat)
	defer beat.Stop()
	for beating := true; ; {
		_, end, grown := l.cfg.Backend.LogBounds()
		if beating {
			w.buffer = wire.ChunkHeader{End: end}.Append(w.buffer)
			beat.Reset(untilBeat())
		}
		if err := w.sendUpTo(ctx, end); err != nil {
			return err
		}
		select {
		case <-grown:
			beating = false
		case <-beat.C:
			beating = true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// A logWriter packs frames into chunks, and chunks into as few writes as possible.
type logWriter struct {
	*link
	conn     *conn
	position uint64
	written  atomic.Uint64 // the position after the last chunk that is completely written
	buffer   []byte        // whole chunks, not yet written
	frames   []byte        // the chunk being built
}

func (w *logWriter) sendUpTo(ctx context.Context, end uint64) error {
	for w.position < end {
		entries, err := w.cfg.Backend.LogEntries(w.position)
		if err != nil {
			return err
		}
		for len(entries) > 0 {
			count, err := w.sendChunk(ctx, entries[:min(len(entries), wire.MaxChunkFrames)], end)
			if err != nil {
				return err
			}
			entries = entries[count:]
		}
	}
	return w.flush(w.position)
}

// sendChunk makes one chunk from as many of the leading entries as fit, and returns how many entries it used. The
// chunk may stay in the buffer until the next flush.
func (w *logWriter) sendChunk(ctx context.Context, entries []Entry, end uint64) (count int, err error) {
	var large []byte // a ciphertext that gets a chunk to itself, and is sent without copying
	for w.frames = w.frames[:0]; count < len(entries) && len(w.frames) < chunkBytes && large == nil; count++ {
		data, err := w.ciphertextOf(entries[count].Frame)
		if err != nil {
			return 0, err
		}
		if len(data) >= chunkBytes && count > 0 {
			break
		}
		w.frames = wire.AppendFrame(w.frames, entries[count].Frame, len(data))
		if len(data) >= chunkBytes {
			large = data
		} else {
			w.frames = append(w.frames, data...)
		}
	}
	if w.position < w.sent { // we have sent this peer these frames before
		if err := w.repeatLimit.WaitN(ctx, len(w.frames)+len(large)+count*frameCost); err != nil {
			return 0, err
		}
	}
	w.unreported.Add(uint64(len(w.frames) + len(large)))
	w.position += uint64(count)
	w.sent = max(w.sent, w.position)
	mark := w.markAt(w.position, entries[count-1].Hash)
	w.buffer = wire.ChunkHeader{End: max(end, w.position), Frames: count, Mark: mark}.Append(w.buffer)
	w.buffer = append(w.buffer, w.frames...)
	switch {
	case large != nil:
		if err = w.flush(w.position - 1); err == nil {
			err = w.conn.send(large)
		}
		w.written.Store(w.position)
	case len(w.buffer) >= chunkBytes:
		err = w.flush(w.position)
	}
	return count, err
}

// markAt returns the mark of our log at a position. It caches the latest mark, so that all followers who keep
// up share one computation.
func (m *Mesh) markAt(position uint64, hash Hash) Mark {
	if last := m.lastMark.Load(); last != nil && last.Position == position {
		return *last
	}
	mark := wire.NewMark(m.markKey, position, hash)
	m.lastMark.Store(&mark)
	return mark
}

func (w *logWriter) ciphertextOf(f protocol.Frame) ([]byte, error) {
	if f.Kind != protocol.Init {
		return nil, nil
	}
	ciphertext, err := w.cfg.Backend.Ciphertext(f.Slot)
	if err == nil && ciphertext.Digest != f.Digest {
		err = fmt.Errorf("the ciphertext of slot %v is pruned", f.Slot)
	}
	return ciphertext.Data, err
}

// flush writes the buffer, whose last whole chunk ends at the given position.
func (w *logWriter) flush(position uint64) error {
	defer w.written.Store(position)
	data := w.buffer
	w.buffer = w.buffer[:0]
	// Send the start of a large buffer by itself. On a slow link, the follower then sees the chunk's header
	// early, knows that more is coming, and extends its timeout.
	if len(data) > pieceBytes/2 {
		if err := w.conn.send(data[:smallBuffer]); err != nil {
			return err
		}
		data = data[smallBuffer:]
	}
	return w.conn.send(data)
}
