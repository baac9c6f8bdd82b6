// Package stall detects a libp2p stream that has stopped moving while its connection still
// works, as when a multiplexer loses track of the stream's flow-control credit.
//
// A timeout cannot tell that from a slow link, where a stream may queue behind the others
// for minutes. So a [Timer] also probes the connection with round trips on new streams.
// Probes wait in the same queues. A stream that several of them overtake is not waiting
// its turn.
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
	// Timeout is how long a stream may stand still before it counts as stalled. It is
	// four heartbeats of the streams that have them.
	Timeout = 8 * time.Second
	// ReportFor is how long a status report should go on mentioning a stall.
	ReportFor = time.Minute

	// QUIC keeps no order among streams, so on a full link a small probe can get through
	// while a large packet is lost again and again. Its streams get this much more patience.
	quicFactor = 4
	// A write shows no progress until all of it has gone, and on QUIC the probes pass it. With
	// this factor, 16 KiB have time to go to each of 127 peers over one link of 256 kbit/s.
	quicWriteFactor = 32
	// The first probe delivers any credit that was still queued, and the second whatever the
	// peer sent with it. The third is for a peer that needs a round trip of its own first.
	probes = 3
	// Nobody serves probeProtocol. Every libp2p host says so, which is all the answer we need.
	probeProtocol protocol.ID = "/bcrb/probe"
)

// ErrStalled is the cause of every stall.
var ErrStalled = errors.New("a stream stalled")

// A Timer watches one direction of a stream. Call Start before each read or write that
// ought to make progress, and Stop after it.
type Timer struct {
	// Excused, if set before Start, reports whether the peer has a right to hold us up now.
	Excused func() bool

	conn    network.Conn
	timeout time.Duration
	stalled func(error)
	timer   *time.Timer

	mu      sync.Mutex
	began   time.Time // zero between operations
	probing context.CancelFunc
}

// NewTimers returns the timers for a stream on conn. If an operation stalls, its timer calls
// stalled on a goroutine of its own, and stalled should reset the stream.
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

// runProbes spreads the probes over the second half of the patience. It lasts until the
// operation returns or is found to have stalled.
func (t *Timer) runProbes() {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	t.mu.Lock()
	began := t.began
	due := !began.IsZero() && time.Since(began) >= t.timeout/2 && t.probing == nil // or it fired for an earlier one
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
