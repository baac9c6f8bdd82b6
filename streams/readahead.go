package streams

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

var errReadAheadFull = errors.New("enough is read ahead")

// sharesWindow reports whether leaving this stream unread would block the other streams on its connection. That
// happens on QUIC, which has a flow-control window for the whole connection. A muxer such as yamux has no such
// window, and a host that the node has made itself has a window large enough for its paused streams. So only QUIC
// on a shared host is affected.
func (l *link) sharesWindow(s network.Stream) bool {
	return l.cfg.SharedHost && s.Conn().ConnState().StreamMultiplexer == ""
}

// A readAhead takes chunks off a stream as fast as they arrive, and buffers them for the backend. When the
// buffer is full, the stream is closed and later reopened, because pausing it would block the whole
// connection.
type readAhead struct {
	chunks  chan Chunk
	size    atomic.Int64
	limit   int64
	drained task.Signal // raised when the buffer is less than half full
}

func newReadAhead(members int) *readAhead {
	limit := min(max(readAheadBudget/max(members-1, 1), leastReadAhead), mostReadAhead)
	return &readAhead{chunks: make(chan Chunk, readAheadChunks), limit: int64(limit), drained: task.NewSignal()}
}

func sizeOf(chunk Chunk) int64 {
	size := len(chunk.Frames) * frameMemory
	for i := range chunk.Frames {
		size += len(chunk.Frames[i].Statements)
		if c := chunk.Frames[i].Ciphertext; c != nil {
			size += len(c.Data)
		}
	}
	return int64(size)
}

// put buffers a chunk. If that fills the buffer, put still keeps the chunk, but returns errReadAheadFull. It
// must not be called on a full buffer.
func (r *readAhead) put(_ context.Context, chunk Chunk) error {
	r.size.Add(sizeOf(chunk))
	r.chunks <- chunk
	if r.over(1) {
		return errReadAheadFull
	}
	return nil
}

// over reports whether the buffer is at least 1/divisor full.
func (r *readAhead) over(divisor int) bool {
	return r.size.Load() >= r.limit/int64(divisor) || len(r.chunks) >= cap(r.chunks)/divisor
}

func (r *readAhead) feed(ctx context.Context, receive func(context.Context, Chunk) error) error {
	for {
		select {
		case chunk := <-r.chunks:
			size := sizeOf(chunk)
			if err := receive(ctx, chunk); err != nil {
				return err
			}
			r.size.Add(-size)
			if !r.over(2) {
				r.drained.Raise()
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// followAhead reads the peer's log through a readAhead. It starts on c, and opens a new stream each time a
// full buffer has drained.
func (l *link) followAhead(ctx context.Context, c *conn, at *Cursor) error {
	ahead := newReadAhead(len(l.links))
	return both(ctx,
		func(ctx context.Context) error { return ahead.feed(ctx, l.receive) },
		func(ctx context.Context) error {
			for {
				err := l.followOn(ctx, c, at, ahead.put)
				if !errors.Is(err, errReadAheadFull) {
					return err
				}
				if c, err = l.reopen(ctx, ahead, *at); err != nil {
					return err
				}
			}
		})
}

// reopen opens the log again once the buffer has room. While it waits, it repeats the handshake whenever the
// peer may have restarted, because a restarted peer needs to see our mark before it can start.
func (l *link) reopen(ctx context.Context, ahead *readAhead, at Cursor) (*conn, error) {
	for ahead.over(2) {
		select {
		case <-ahead.drained:
		case <-time.After(untilBeat()):
			if l.cfg.Host.Network().Connectedness(l.id) != network.Connected {
				return nil, network.ErrReset
			}
		case <-l.redial:
			c, err := l.openLog(ctx, at)
			if err != nil || !ahead.over(2) {
				return c, err
			}
			c.close()
			// Pause after the handshake. It raises the peer's redial signal, so if the peer's buffer is full too,
			// the two of us would otherwise answer each other's handshakes in a tight loop.
			if err := task.Sleep(ctx, reportGap); err != nil {
				return nil, err
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return l.openLog(ctx, at)
}
