package connlimit

import (
	"context"
	"net/http"
	"time"
)

// An answer to HTTP/1.0 of unknown length ends where its connection does. So if it is cut
// short, the connection must end in a reset, which the client sees as an error.

const (
	// drainPoll is the pause between looks at what the client has yet to take.
	drainPoll = 10 * time.Millisecond
	// overTLSRecord zeros are enough to fill up, and so to spoil, any record that is half written.
	overTLSRecord = 19 << 10
)

// A resetter is a connection that can end in a reset.
type resetter interface{ resetOnClose(on bool) }

// ResetOnClose says whether the connection's end is to be a reset. The kernel sees to that,
// so it also holds if the process is killed. On a Unix socket it needs [WrapUnix].
func (c *Conn) ResetOnClose(on bool) {
	if r, ok := c.Conn.(resetter); ok {
		r.resetOnClose(on)
	}
}

// Abort ends r's connection in an error, after [Conn.ResetOnClose]. It closes it beneath any
// TLS, which would otherwise announce a proper end.
func Abort(r *http.Request) {
	c := Of(r)
	switch tcp, ok := c.Conn.(*tcpConn); {
	case !ok:
	case r.TLS != nil && sendNow(tcp.socket, make([]byte, overTLSRecord)):
		// nginx takes a reset beneath TLS for a proper end, but not a broken record. A reset
		// would discard that record.
		tcp.resetOnClose(false)
	case !tcp.broken.Load():
		tcp.drain(r.Context())
	}
	_ = c.Conn.Close() // the server closes it again, which gives up its place
}

func (c *tcpConn) resetOnClose(on bool) {
	linger := -1 // the system's default, which sends the rest in the background
	if on {
		linger = 0
	}
	_ = c.socket.SetLinger(linger) // fails only if it is closed
}

// drain lets the client take what is on its way, which a reset would discard, for as long as it
// makes progress.
func (c *tcpConn) drain(ctx context.Context) {
	left, progress := unacknowledged(c.socket), time.Now()
	for left > 0 && time.Since(progress) < c.timeout && ctx.Err() == nil {
		time.Sleep(drainPoll)
		if now := unacknowledged(c.socket); now < left {
			left, progress = now, time.Now()
		}
	}
}
