package connlimit

import (
	"context"
	"net/http"
	"time"
)

// In HTTP/1.0, an answer of unknown length ends when its connection closes. So a normal close would make an
// answer that was cut short look complete. This file ends such a connection with a reset, which the client
// sees as an error.

const (
	// drainPoll is the pause between checks of how much data the client has yet to receive.
	drainPoll = 10 * time.Millisecond
	// overTLSRecord is more than the size of a TLS record. That many zeros complete, and so corrupt, any
	// record that is half written.
	overTLSRecord = 19 << 10
)

// A resetter is a connection that can end in a reset.
type resetter interface{ resetOnClose(on bool) }

// ResetOnClose sets whether closing the connection resets it. The kernel sends the reset, so this also works
// if the process is killed. On a Unix socket it needs [WrapUnix].
func (c *Conn) ResetOnClose(on bool) {
	if r, ok := c.Conn.(resetter); ok {
		r.resetOnClose(on)
	}
}

// Abort closes r's connection so that the client sees an error. Call [Conn.ResetOnClose] first. Abort closes
// the connection below any TLS layer, which would otherwise announce an orderly close.
func Abort(r *http.Request) {
	c := Of(r)
	switch tcp, ok := c.Conn.(*tcpConn); {
	case !ok:
	case r.TLS != nil && sendNow(tcp.socket, make([]byte, overTLSRecord)):
		// nginx treats a reset below TLS as an orderly close, but it does notice a corrupt TLS record. The
		// zeros that were just sent make such a record. Close without a reset, because a reset would discard
		// the zeros.
		tcp.resetOnClose(false)
	case !tcp.broken.Load():
		tcp.drain(r.Context())
	}
	_ = c.Conn.Close() // the server calls Conn.Close later, which makes room for another
}

func (c *tcpConn) resetOnClose(on bool) {
	linger := -1 // the system's default, which sends the rest in the background
	if on {
		linger = 0
	}
	_ = c.socket.SetLinger(linger) // fails only if the socket is closed
}

// drain waits for the client to receive the data that is still queued, which a reset would discard. It gives
// up once the client stops making progress.
func (c *tcpConn) drain(ctx context.Context) {
	left, progress := unacknowledged(c.socket), time.Now()
	for left > 0 && time.Since(progress) < c.timeout && ctx.Err() == nil {
		time.Sleep(drainPoll)
		if now := unacknowledged(c.socket); now < left {
			left, progress = now, time.Now()
		}
	}
}
