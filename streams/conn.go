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

// A conn wraps one stream with a member. The stream is reset when its context ends. It also fails if its
// whole connection has gone silent, or if this stream alone has stalled.
//
// We read only when we expect an answer or a heartbeat from the peer. So any read that blocks for long may mean
// that the stream has stalled: it has stopped moving although its connection works.
type conn struct {
	stream  network.Stream
	reader  *bufio.Reader
	monitor *livenessMonitor
	count   *atomic.Uint64 // if not nil, counts the bytes read
	close   func()

	reads, writes *stall.Timer
	stalled       atomic.Pointer[error] // set if we reset the stream because it stalled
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

// explain replaces a stream's error with our own reason for ending the stream, if we ended it.
func (c *conn) explain(err error) error {
	if cause := c.stalled.Load(); err != nil && cause != nil {
		return *cause
	}
	return c.monitor.explain(err)
}

// send writes a message in pieces of pieceBytes. A large write would have two drawbacks on a slow link: the peer
// sees nothing of a write until all of it has arrived, and the yamux multiplexer closes the connection if a
// single write takes too long to send.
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

// refuse sends a refusal to the peer, and returns the refusal as an error.
func (c *conn) refuse(refusal *wire.Refusal) error {
	if c.send(wire.AppendReply(nil, refusal)) == nil {
		awaitHangUp(c.stream, c)
	}
	return refusal
}

// awaitHangUp closes our side of a stream and waits for the peer to close its side. If we reset the stream at
// once, the reset could overtake the last bytes that we wrote.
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

// both runs two tasks concurrently. When either ends, it cancels the other, waits for it, and returns the
// first task's error.
func both(ctx context.Context, one, other func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	var beside sync.WaitGroup
	beside.Go(func() { cancel(one(ctx)) })
	cancel(other(ctx))
	beside.Wait()
	return context.Cause(ctx)
}

// untilBeat returns the time until the next heartbeat. All heartbeats fall on multiples of one interval, so
// that an idle process wakes once for all its streams, and not once for each.
func untilBeat() time.Duration {
	now := time.Now()
	return now.Truncate(heartbeat).Add(heartbeat).Sub(now)
}
