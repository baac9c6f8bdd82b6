package streams

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

var errDirectPath = errors.New("moving from a relay to a direct connection")

// follow keeps a stream open on the peer's log until the mesh closes. It dials the peer when necessary, and
// records in the link's state why the stream is down.
func (l *link) follow() {
	for pause := firstRedial; ; pause = min(2*pause, lastRedial) {
		began := time.Now()
		err := l.followOnce(l.ctx)
		if l.ctx.Err() != nil {
			return
		}
		l.blameIfProvable(err)
		l.handleRefusal(err)
		l.update(func(s *LinkState) {
			if s.Following && time.Since(began) > lastRedial {
				pause = firstRedial
			}
			problem := describe(err)
			if problem != s.Problem {
				log.Infow("link is down", "member", l.name, "cause", err)
			}
			s.Following, s.Addr, s.Problem = false, nil, problem
		})
		if l.backOff(pause, l.redial) != nil {
			return
		}
	}
}

// backOff waits between two attempts to open a stream: for about pause, or until the signal "sign" says that the
// peer is up. The random jitter keeps two members from dialling each other at the same moments.
func (l *link) backOff(pause time.Duration, sign task.Signal) error {
	if err := task.Sleep(l.ctx, firstRedial/2+rand.N(firstRedial/2)); err != nil {
		return err
	}
	select {
	case <-time.After((pause-firstRedial)/2 + rand.N(pause/2)):
	case <-sign:
	case <-l.ctx.Done():
	}
	return l.ctx.Err()
}

// handleRefusal acts on a peer's reason for refusing our stream. If the peer says that it has pruned frames that
// we lack, our store may be a stale copy. But the peer may be lying, so the node halts only once more than f
// peers have said that.
func (l *link) handleRefusal(err error) {
	refusal, ok := errors.AsType[*wire.Refusal](err)
	switch {
	case !ok:
	case refusal.Cause == wire.Twin:
		l.twinLog.Do(func() { log.Errorw("a member has turned this node away", "member", l.name, "cause", err.Error()) })
	case refusal.Cause == wire.Pruned && !l.pruned:
		l.pruned = true
		l.countPruned(l.name)
	}
}

// describe puts an error in one line for a status report.
func describe(err error) string {
	switch {
	case errors.Is(err, errNotServed):
		return "reachable, but not running the group yet"
	case errors.Is(err, network.ErrReset), errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return "connection lost"
	}
	return strings.Join(strings.Fields(err.Error()), " ")
}

func (l *link) followOnce(ctx context.Context) error {
	if err := l.cfg.Connect(ctx, l.member); err != nil {
		return err
	}
	cursor, err := l.cfg.Backend.Resume(ctx, l.member)
	if err != nil {
		return err
	}
	c, err := l.openLog(ctx, cursor)
	if err != nil {
		return err
	}
	addr := c.stream.Conn().RemoteMultiaddr()
	l.update(func(s *LinkState) { s.Following, s.Addr, s.Problem = true, addr, "" })
	log.Infow("link is up", "member", l.name, "address", addr, "position", cursor.Position)
	l.retryStatements.Raise()
	if !l.accepted {
		l.accepted = true
		l.countHandshake(&l.awaitedOwners)
	}
	if l.sharesWindow(c.stream) {
		return l.followAhead(ctx, c, &cursor)
	}
	return l.followOn(ctx, c, &cursor, l.receive)
}

// followOn reads the log from c until the stream fails. It moves the cursor "at" past each chunk, and passes
// the chunk to take.
func (l *link) followOn(ctx context.Context, c *conn, at *Cursor, take func(context.Context, Chunk) error) error {
	defer c.close()
	return c.duplex(ctx,
		func(ctx context.Context) error { return l.readLog(ctx, c, at, take) },
		func(ctx context.Context) error { return l.sendReports(ctx, c) })
}

func (l *link) receive(ctx context.Context, chunk Chunk) error {
	select {
	case <-l.started:
		return l.cfg.Backend.Receive(ctx, l.member, chunk)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (l *link) readLog(ctx context.Context, c *conn, at *Cursor, take func(context.Context, Chunk) error) error {
	for end := at.Position; ; {
		chunk, err := l.nextChunk(ctx, c, *at, &end)
		if err != nil {
			return err
		}
		if len(chunk.Frames) == 0 {
			err = l.paceIdle(ctx)
		} else {
			*at = Cursor{Position: chunk.Mark.Position, Hash: chunk.Mark.Hash, Mark: chunk.Mark}
			err = take(ctx, chunk)
		}
		if err != nil {
			return err
		}
	}
}

// nextChunk reads a chunk, or a heartbeat, which is a chunk without frames. It sets *end to the length that
// the peer claims its log has.
func (l *link) nextChunk(ctx context.Context, c *conn, at Cursor, end *uint64) (Chunk, error) {
	if *end > at.Position {
		defer l.expectMore()()
	}
	header, err := wire.ReadChunkHeader(c.reader)
	if err != nil {
		return Chunk{}, err
	}
	*end = header.End
	l.end.Store(header.End)
	if header.Frames == 0 {
		return Chunk{}, nil
	}
	defer l.expectMore()()
	began := l.clock()
	chunk, err := l.readChunk(ctx, c, header, at)
	if now := l.clock(); err == nil && now-began > heartbeat {
		l.slowUntil.Store(int64(now + min(now-began, busySilence)))
	}
	return chunk, err
}

// expectMore records that the peer is in the middle of sending us something, until done is called.
func (l *link) expectMore() (done func()) {
	l.receiving.Add(1)
	return func() { l.receiving.Add(-1) }
}

// readChunk reads a chunk's frames, hashes them and verifies their ciphertexts. Doing that on each link's own
// goroutine spreads the work over the cores, and still keeps each log in order.
func (l *link) readChunk(ctx context.Context, c *conn, header wire.ChunkHeader, at Cursor) (Chunk, error) {
	chunk := Chunk{Frames: make([]Incoming, header.Frames), Mark: header.Mark}
	hash, room := at.Hash, wire.MaxCiphertext
	for i := range chunk.Frames {
		frame, data, err := wire.ReadFrame(c.reader, l.member, len(l.links), room)
		if err != nil {
			if len(data) > 0 { // charge for the buffer that the frame's header made us allocate
				_ = l.repeatLimit.WaitN(ctx, len(data)) // err is the more useful error to return
			}
			return Chunk{}, err
		}
		if frame.Kind == protocol.Statements && !l.cfg.Keyring.Group().Ordered() {
			return Chunk{}, fmt.Errorf("%w: statements in the log of a causal epoch", wire.ErrMalformed)
		}
		room -= len(data) + len(frame.Statements)
		in := &chunk.Frames[i]
		in.Frame = frame
		if frame.Kind == protocol.Init {
			if err := l.chargeInit(ctx, frame.Slot.Number, len(data)); err != nil {
				return Chunk{}, err
			}
			l.checkInit(in, data)
		}
		hash = hash.Next(in.Frame)
		in.Hash = hash
	}
	if header.Mark.Position != at.Position+uint64(header.Frames) || header.Mark.Hash != hash {
		return Chunk{}, fmt.Errorf("%w: the mark of a chunk does not match its frames", wire.ErrMalformed)
	}
	return chunk, nil
}

// chargeInit limits the work of verifying a peer's ciphertexts. The first check of each slot is free, and any
// other check must wait for l.repeatLimit. It would not be enough to slow down peers that commit faults. A peer
// could hang up just before the end of every chunk, and so make us check the same ciphertexts again and again,
// without any provable fault.
func (l *link) chargeInit(ctx context.Context, number uint64, size int) error {
	if number > l.checked && number <= l.cfg.Backend.Committed(l.member)+lookAhead {
		l.checked = number
		return nil
	}
	return l.repeatLimit.WaitN(ctx, checkCost+size)
}

func (l *link) checkInit(in *Incoming, data []byte) {
	if in.Slot.Number <= l.cfg.Backend.Committed(l.member) {
		in.Digest = sha256.Sum256(data)
		return
	}
	ciphertext, err := l.cfg.Keyring.Check(l.member, in.Slot.Number, data)
	in.Digest, in.Invalid = ciphertext.Digest, err != nil
	if err == nil {
		in.Ciphertext = &ciphertext
	}
}

// sendReports tells the peer how much of its log we have on disk. The reports are also our heartbeat. While
// the log is paused we read nothing, so a failed write here is how we learn that the stream has broken.
func (l *link) sendReports(ctx context.Context, c *conn) error {
	beat := time.NewTimer(heartbeat)
	defer beat.Stop()
	for {
		if err := c.send(wire.AppendReport(nil, l.stored.Load())); err != nil {
			return err
		}
		if l.hasBetterPath(c) {
			return errDirectPath
		}
		beat.Reset(untilBeat())
		select {
		case <-beat.C:
		case <-l.report:
			if err := task.Sleep(ctx, l.reportInterval()); err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// reportInterval returns the least time between two reports to one peer. It grows with the group, because
// reports to every peer would otherwise make up half of a large group's packets.
func (m *Mesh) reportInterval() time.Duration {
	return min(reportGap*time.Duration(max(len(m.links)/4, 1)), heartbeat/2)
}

func (l *link) hasBetterPath(c *conn) bool {
	return isRelayed(c.stream.Conn()) && slices.ContainsFunc(l.cfg.Host.Network().ConnsToPeer(l.id), isDirect)
}

func isRelayed(c network.Conn) bool {
	_, err := c.RemoteMultiaddr().ValueForProtocol(multiaddr.P_CIRCUIT)
	return err == nil
}

func isDirect(c network.Conn) bool { return !isRelayed(c) }
