// Package stall detects a libp2p stream that has stopped moving while its connection still works. That
// happens, for example, when a multiplexer loses track of the stream's flow-control credit.
//
// A timeout alone cannot tell a stall from a slow link, where a stream may wait behind other streams for
// minutes. So a [Timer] also sends probes, which are round trips on new streams of the same connection.
// Probes wait in the same queues as the stream. If several probes succeed while the stream does not move, the
// stream has stalled.
package stall

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
)

const (
	// Timeout is how long a stream may make no progress before it counts as stalled. It is four times the
	// interval between heartbeats, on the streams that have them.
	Timeout = 8 * time.Second
	// ReportFor is how long after a stall the node's status should still mention it.
	ReportFor = time.Minute

	// quicFactor multiplies the timeout for reads on QUIC. QUIC keeps no order among streams, so on a full
	// link a small probe can get through while a large packet is lost again and again.
	quicFactor = 4
	// quicWriteFactor multiplies the timeout for writes on QUIC. A write shows no progress until all its data
	// has been sent, and probes overtake that data. The factor leaves time to send 16 KiB to each of 127
	// peers over one link of 256 kbit/s.
	quicWriteFactor = 32
	// probes is how many probes in a row must succeed before a stream counts as stalled. After the first, any
	// flow-control credit that was still queued has reached the peer. After the second, the data that the peer
	// sent with that credit has reached us. The third allows for a peer that needs a round trip of its own
	// before it can send.
	probes = 3
	// No host serves probeProtocol. Every libp2p host answers that it does not, and that answer completes the
	// round trip.
	probeProtocol protocol.ID = "/bcrb/probe"
)

// ErrStalled is the cause of every stall.
var ErrStalled = errors.New("a stream stalled")

// A Timer watches one direction of a stream. Call Start before each read or write that
// ought to make progress, and Stop after it.
type Timer struct {
	// Excused, if it is set, reports whether the peer is allowed to block the stream at the moment. Such a
	// wait is not a stall. Set it before Start.
	Excused func() bool

	conn    network.Conn
	timeout time.Duration
	stalled func(error)
	timer   *time.Timer

	mu      sync.Mutex
	began   time.Time // when the present operation began; zero between operations
	probing context.CancelFunc
}

// NewTimers returns the timers for the reads and the writes of one stream on conn. If an operation stalls,
// its timer calls stalled on a new goroutine. That function should reset the stream.
func NewTimers(conn network.Conn, timeout time.Duration, stalled func(error)) (reads, writes *Timer) {
	if conn.ConnState().StreamMultiplexer == "" {
		return newTimer(conn, quicFactor*timeout, stalled), newTimer(conn, quicWriteFactor*timeout, stalled)
	}
	return newTimer(conn, timeout, stalled), newTimer(conn, timeout, stalled)
}

func newTimer(conn network.Conn, timeout time.Duration, stalled func(error)) *Timer {
	t := &Timer{conn: conn, timeout: timeout, stalled: stalled}
	t.timer = time.AfterFunc(time.Hour, t.runProbes)
	t.timer.Stop()
	return t
}

// Start notes that an operation begins.
func (t *Timer) Start() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.began = time.Now()
	t.timer.Reset(t.timeout / 2)
}

// Stop notes that the operation has returned, and ends any probing.
func (t *Timer) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.began = time.Time{}
	t.timer.Stop()
	if t.probing != nil {
		t.probing()
		t.probing = nil
	}
}

// runProbes sends the probes, spread over the second half of the timeout. It runs until the operation returns
// or is found to have stalled.
func (t *Timer) runProbes() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	t.mu.Lock()
	began := t.began
	// Probing is not due if the timer fired for an earlier operation.
	due := !began.IsZero() && time.Since(began) >= t.timeout/2 && t.probing == nil
	if due {
		t.probing = cancel
	}
	t.mu.Unlock()

	for overtaken := 0; due; {
		if overtaken++; t.excused() || !probe(ctx, t.conn) {
			overtaken = 0
		}
		if overtaken == probes && ctx.Err() == nil {
			t.stalled(fmt.Errorf("%w for %v on a working connection", ErrStalled, time.Since(began).Round(time.Second)))
			return
		}
		select {
		case <-time.After(t.timeout / 2 / (probes - 1)):
		case <-ctx.Done():
			return
		}
	}
}

func (t *Timer) excused() bool { return t.Excused != nil && t.Excused() }

// probe reports whether the peer has answered on a new stream.
func probe(ctx context.Context, conn network.Conn) bool {
	s, err := conn.NewStream(ctx)
	if err != nil {
		return false
	}
	defer func() { _ = s.Reset() }()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	err = multistream.SelectProtoOrFail(probeProtocol, s)
	return err == nil || errors.Is(err, multistream.ErrNotSupported[protocol.ID]{})
}
