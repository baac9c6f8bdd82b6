package streams

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// A statementMarker makes and checks the marks of our statements.
type statementMarker struct {
	key [32]byte

	mu     sync.Mutex
	hashes []Hash // the running hash at each position, computed on demand
}

func newStatementMarker(markKey [32]byte) *statementMarker {
	return &statementMarker{key: wire.StatementKey(markKey), hashes: make([]Hash, 1)}
}

// mark returns the mark that covers the given statements. They must be our own statements, in order, from the
// first one on.
func (m *statementMarker) mark(first [][]byte) Mark {
	m.mu.Lock()
	defer m.mu.Unlock()
	for last := len(m.hashes) - 1; last < len(first); last++ {
		m.hashes = append(m.hashes, m.hashes[last].NextStatement(first[last]))
	}
	return wire.NewMark(m.key, uint64(len(first)), m.hashes[len(first)])
}

// refutes reports whether a mark proves that we once made statements that are not in said.
func (m *statementMarker) refutes(mark Mark, said [][]byte) bool {
	return mark.MadeWith(m.key) && (mark.Position > uint64(len(said)) || m.mark(said[:mark.Position]) != mark)
}

// serveStatements handles a peer's stream for our statements. It checks the mark that the peer shows. If the
// peer then sends a heartbeat instead of hanging up, it sends the peer our statements.
func (l *link) serveStatements(s network.Stream) error {
	ctx, cancel := context.WithCancel(l.ctx)
	defer cancel()
	c := l.attach(ctx, s, smallBuffer)
	defer c.close()
	if !l.handshakes.Allow() {
		return errTooFast
	}
	admitted := l.trackHandshake(cancel)
	if err := l.checkStatementMark(c); err != nil {
		return err
	}
	if err := wire.ReadBeat(c.reader); err != nil {
		return err
	}
	l.replaceStatementStream(cancel)
	admitted()
	done, err := l.servingStatements.Turn(ctx)
	if err != nil {
		return err
	}
	defer done()
	l.retryStatements.Raise()
	return c.duplex(ctx,
		func(ctx context.Context) error { return l.readBeats(ctx, c) },
		func(ctx context.Context) error { return l.sendStatements(ctx, c) })
}

// checkStatementMark does the handshake on a stream of statements. Like checkMark, it halts the node if the
// peer's mark proves that we have forgotten something.
func (l *link) checkStatementMark(c *conn) error {
	if err := l.greet(c); err != nil {
		return err
	}
	mark, err := wire.ReadMark(c.reader)
	if err != nil {
		return err
	}
	said, _ := l.cfg.Statements.Said()
	if l.marker.refutes(mark, said) {
		err := forked(fmt.Sprintf("%s has proof that it made statements on a change of members which are not stored here (up to number %d)", l.name, mark.Position))
		l.cfg.Backend.Halt(err)
		return err
	}
	return c.send(wire.AppendReply(nil, nil))
}

// replaceStatementStream ends the peer's previous stream for our statements, which may be dead, and records
// how to end the new one.
func (l *link) replaceStatementStream(end context.CancelFunc) {
	l.stateMu.Lock()
	defer l.stateMu.Unlock()
	if l.cancelStatementStream != nil {
		l.cancelStatementStream()
	}
	l.cancelStatementStream = end
}

func (l *link) readBeats(ctx context.Context, c *conn) error {
	for {
		if err := wire.ReadBeat(c.reader); err != nil {
			return err
		}
		if err := l.paceIdle(ctx); err != nil {
			return err
		}
	}
}

func (l *link) sendStatements(ctx context.Context, c *conn) error {
	for position := 0; ; {
		said, grown := l.cfg.Statements.Said()
		for statements := range slices.Chunk(said[position:], wire.MaxChunkStatements) {
			if position < l.statementsSent {
				if err := l.chargeStatements(ctx, statements); err != nil {
					return err
				}
			}
			position += len(statements)
			l.statementsSent = max(l.statementsSent, position)
			chunk := wire.StatementChunk{Statements: statements, Mark: l.marker.mark(said[:position])}
			if err := c.send(chunk.Append(nil)); err != nil {
				return err
			}
		}
		select {
		case <-grown:
		case <-time.After(untilBeat()):
			if err := c.send(wire.StatementChunk{}.Append(nil)); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
