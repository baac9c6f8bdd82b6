package streams

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// FollowStatements keeps a stream open on every peer's statements from now on. Our own statements are served
// whether or not it is called. It does nothing if it has been called before, or if [Config.Statements] is
// nil.
func (m *Mesh) FollowStatements() {
	if m.cfg.Statements == nil || m.followingStatements.Swap(true) {
		return
	}
	for _, l := range m.links {
		if l != nil {
			m.tasks.Go(l.followStatements)
		}
	}
}

// followStatements keeps a stream open on the peer's statements until the mesh closes. It neither dials nor
// reports link errors, because link.follow, which follows the same peer's log, does both.
func (l *link) followStatements() {
	for pause := firstRedial; ; pause = min(2*pause, lastRedial) {
		began := time.Now()
		err := l.followStatementsOnce(l.ctx)
		if l.ctx.Err() != nil {
			return
		}
		l.blameIfProvable(err)
		log.Debugw("cannot hear a member's statements", "member", l.name, "cause", err)
		if time.Since(began) > lastRedial {
			pause = firstRedial
		}
		if l.backOff(pause, l.retryStatements) != nil {
			return
		}
	}
}

func (l *link) followStatementsOnce(ctx context.Context) error {
	request := wire.AppendBeat(wire.AppendMark(nil, l.heardMark()))
	c, err := l.open(ctx, request, wire.ClosingProtocol(l.greeting.Group))
	if err != nil {
		return err
	}
	defer c.close()
	c.count = nil // link.received measures only the progress of logs and repair
	return c.duplex(ctx,
		func(ctx context.Context) error { return l.readStatements(ctx, c) },
		func(ctx context.Context) error { return l.sendBeats(ctx, c) })
}

func (l *link) readStatements(ctx context.Context, c *conn) error {
	for at := (Mark{}); ; {
		chunk, err := wire.ReadStatementChunk(c.reader)
		if err != nil {
			return err
		}
		if len(chunk.Statements) == 0 {
			err = l.paceIdle(ctx)
		} else {
			err = l.takeStatements(ctx, at, chunk)
			at = chunk.Mark
		}
		if err != nil {
			return err
		}
	}
}

// takeStatements verifies a chunk of statements that follows the mark "after", and passes it to the backend.
func (l *link) takeStatements(ctx context.Context, after Mark, chunk wire.StatementChunk) error {
	position, hash := after.Position+uint64(len(chunk.Statements)), after.Hash
	for _, statement := range chunk.Statements {
		hash = hash.NextStatement(statement)
	}
	if chunk.Mark.Position != position || chunk.Mark.Hash != hash {
		return fmt.Errorf("%w: the mark of a chunk does not match its statements", wire.ErrMalformed)
	}
	if position > uint64(wire.StatementsPerMember*len(l.links)) {
		return fmt.Errorf("%w: %d statements are more than a closing needs", wire.ErrMalformed, position)
	}
	if after.Position < l.statementsRead {
		if err := l.chargeStatements(ctx, chunk.Statements); err != nil {
			return err
		}
	}
	l.statementsRead = max(l.statementsRead, position)
	if err := task.Await(ctx, l.ctx, l.started); err != nil {
		return err
	}
	mark := chunk.Mark
	if held := l.heardMark(); held.Position > position {
		mark = held
	}
	return l.cfg.Statements.Hear(ctx, l.member, chunk.Statements, mark)
}

// chargeStatements waits until l.repeatLimit allows the given statements, which we are sending or receiving a
// second time.
func (l *link) chargeStatements(ctx context.Context, statements [][]byte) error {
	cost := 0
	for _, statement := range statements {
		cost += statementCost + len(statement)
	}
	return l.repeatLimit.WaitN(ctx, cost)
}

// sendBeats sends heartbeats on a stream of statements. While the backend blocks we read nothing, so a failed
// write here is how we learn that the stream has broken.
func (l *link) sendBeats(ctx context.Context, c *conn) error {
	for {
		if err := task.Sleep(ctx, untilBeat()); err != nil {
			return err
		}
		if err := c.send(wire.AppendBeat(nil)); err != nil {
			return err
		}
		if l.hasBetterPath(c) {
			return errDirectPath
		}
	}
}

func (l *link) heardMark() Mark {
	if l.cfg.Statements == nil {
		return Mark{}
	}
	return l.cfg.Statements.HeardMark(l.member)
}

// openLogAfterMark opens a peer's log when we hold a mark of that peer's statements. The mark may prove to the
// peer that it is a stale copy, which must halt before it starts to vote. A peer starts once it has had enough
// handshakes for its log, so we show it the mark before our handshake.
//
// The log's protocol is negotiated even before the mark is shown. A peer that serves its log also serves its
// statements. If we showed the mark first, a peer that is just starting could refuse that stream because it does
// not serve the protocol yet. A moment later it could accept our handshake for the log, without having seen the
// mark.
func (l *link) openLogAfterMark(ctx context.Context, at Cursor, mark Mark) (*conn, error) {
	c, err := l.newConn(ctx, l.agreeOnLog)
	if err != nil {
		return nil, err
	}
	err = l.showMark(ctx, mark)
	if err == nil {
		err = l.ask(c, at.Append(nil))
	}
	if err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (l *link) showMark(ctx context.Context, mark Mark) error {
	c, err := l.open(ctx, wire.AppendMark(nil, mark), wire.ClosingProtocol(l.greeting.Group))
	if err == nil {
		c.close()
	}
	if errors.Is(err, errNotServed) { // the peer runs a release that has no statements
		return nil
	}
	return err
}
