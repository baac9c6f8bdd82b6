package streams

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/wire"
)

var errSilent = fmt.Errorf("silent for %v", silence)

// A conn is a stream whose reads fail on silence, and that is reset when its
// context ends.
type conn struct {
	stream  network.Stream
	reader  *bufio.Reader
	renewed time.Time // when the read deadline last moved
	detach  func() bool
}

func attach(ctx context.Context, s network.Stream, buffer int) *conn {
	c := &conn{stream: s, detach: context.AfterFunc(ctx, func() { _ = s.Reset() })}
	c.reader = bufio.NewReaderSize(c, buffer)
	return c
}

// Read times out only while we are waiting and no byte comes. Neither a slow large
// frame nor a pause of our own counts against the peer.
func (c *conn) Read(p []byte) (int, error) {
	if now := time.Now(); now.Sub(c.renewed) > heartbeat/4 {
		c.renewed = now
		_ = c.stream.SetReadDeadline(now.Add(silence)) // fails only on a closed stream, as Read then will
	}
	n, err := c.stream.Read(p)
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return n, errSilent
	}
	return n, err
}

// send writes a message that the peer has no excuse to leave unread.
func (c *conn) send(message []byte) error {
	for len(message) > 0 {
		_ = c.stream.SetWriteDeadline(time.Now().Add(silence))
		n, err := c.stream.Write(message[:min(len(message), chunkBytes)])
		if err != nil {
			return err
		}
		message = message[n:]
	}
	return nil
}

// refuse tells the peer why, and returns the refusal as an error.
func (c *conn) refuse(refusal *wire.Refusal) error {
	if c.send(wire.AppendReply(nil, refusal)) == nil {
		c.linger()
	}
	return refusal
}

// linger waits for the peer to hang up, as a reset could overtake our last words.
func (c *conn) linger() {
	_ = c.stream.CloseWrite()
	_ = c.stream.SetReadDeadline(time.Now().Add(silence))
	_, _ = io.CopyN(io.Discard, c.stream, smallBuffer)
}

func (c *conn) close() {
	c.detach()
	_ = c.stream.Reset()
}

// duplex runs the two directions of a stream until either fails, and returns the
// first failure.
func (c *conn) duplex(ctx context.Context, read, write func(context.Context) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	end := func(err error) {
		cancel(err)
		_ = c.stream.Reset()
	}
	written := make(chan struct{})
	go func() {
		defer close(written)
		end(write(ctx))
	}()
	end(read(ctx))
	<-written
	return context.Cause(ctx)
}

// untilBeat puts all heartbeats on one grid of the clock, so that an idle process
// wakes once for all its streams and not once for each.
func untilBeat() time.Duration {
	now := time.Now()
	return now.Truncate(heartbeat).Add(heartbeat).Sub(now)
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// signal wakes whoever waits on a channel of capacity one, now or next.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
