package streams

import (
	"bufio"
	"context"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/base/stall"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// A conn is a stream with a member. It is reset when its context ends, and fails when
// its connection has gone silent, or when the stream alone has stalled. Every read is owed
// an answer or a heartbeat, so any read that blocks for long may be a stall.
type conn struct {
	stream  network.Stream
	reader  *bufio.Reader
	monitor *livenessMonitor
	count   *atomic.Uint64 // of the bytes read, if not nil
	close   func()

	reads, writes *stall.Timer
	stalled       atomic.Pointer[error] // why we reset it, if it stalled
}

func (l *link) attach(ctx context.Context, s network.Stream, buffer int) *conn {
	c := &conn{stream: s, monitor: l.watch(s.Conn())}
	c.reader = bufio.NewReaderSize(c, buffer)
	onStall := func(err error) {
		c.stalled.Store(&err)
		l.noteStall(err)
		_ = s.Reset()
	}
	c.reads, c.writes = stall.NewTimers(s.Conn(), stall.Timeout, onStall)
	detach := context.AfterFunc(ctx, func() { _ = s.Reset() })
	c.close = sync.OnceFunc(func() {
		detach()
		_ = s.Reset()
		c.monitor.release()
	})
	return c
}

func (c *conn) Read(p []byte) (int, error) {
	c.reads.Start()
	n, err := c.monitor.read(c.stream, p)
	c.reads.Stop()
	if c.count != nil {
		c.count.Add(uint64(n))
	}
	return n, c.explain(err)
}

// explain gives the reason why we ended the stream, if we did.
func (c *conn) explain(err error) error {
	if cause := c.stalled.Load(); err != nil && cause != nil {
		return *cause
	}
	return c.monitor.explain(err)
}

// send writes in pieces. The peer sees nothing of a piece until all of it is there,
// and yamux gives up on the connection if one takes long to leave.
func (c *conn) send(message []byte) error {
	for piece := range slices.Chunk(message, pieceBytes) {
		c.writes.Start()
		_, err := c.stream.Write(piece)
		c.writes.Stop()
		if err != nil {
			return c.explain(err)
		}
	}
	return nil
}

// refuse tells the peer why, and returns the refusal as an error.
func (c *conn) refuse(refusal *wire.Refusal) error {
	if c.send(wire.AppendReply(nil, refusal)) == nil {
		awaitHangUp(c.stream, c)
	}
	return refusal
}

// awaitHangUp waits for the peer to hang up, as a reset could overtake our last words.
func awaitHangUp(s network.Stream, r io.Reader) {
	_ = s.CloseWrite()
	_, _ = io.CopyN(io.Discard, r, smallBuffer)
}

// duplex runs the two directions of a stream until either fails, and returns the
// first failure.
func (c *conn) duplex(ctx context.Context, read, write func(context.Context) error) error {
	return both(ctx, write, func(ctx context.Context) error {
		context.AfterFunc(ctx, func() { _ = c.stream.Reset() })
		return read(ctx)
	})
}

// both runs two tasks until either ends, and returns why that did.
func both(ctx context.Context, one, other func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var beside sync.WaitGroup
	beside.Go(func() { cancel(one(ctx)) })
	cancel(other(ctx))
	beside.Wait()
	return context.Cause(ctx)
}

// untilBeat puts all heartbeats on one grid of the clock, so that an idle process
// wakes once for all its streams and not once for each.
func untilBeat() time.Duration {
	now := time.Now()
	return now.Truncate(heartbeat).Add(heartbeat).Sub(now)
}
