package connlimit

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// An answer to HTTP/1.0 of unknown length ends where its connection does. So if it is cut
// short, the connection must end in a reset, which the client sees as an error.

// drainPoll is the pause between looks at what the client has yet to take.
const drainPoll = 10 * time.Millisecond

// A resetter is a connection that can end in a reset.
type resetter interface{ resetOnClose(on bool) }

// ResetOnClose says whether the connection's end is to be a reset. The kernel sees to that,
// so it also holds if the process is killed. On a Unix socket it needs [WrapUnix].
func (c *Conn) ResetOnClose(on bool) {
	if r, ok := c.Conn.(resetter); ok {
		r.resetOnClose(on)
	}
}

// Abort closes the connection beneath any TLS, which would otherwise announce a proper end.
// A reset discards what is still on its way, so Abort first lets the client take that, for
// as long as it makes progress and ctx lasts.
func (c *Conn) Abort(ctx context.Context) {
	if tcp, ok := c.Conn.(*tcpConn); ok && !tcp.broken.Load() {
		tcp.drain(ctx)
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

func (c *tcpConn) drain(ctx context.Context) {
	left, progress := unacknowledged(c.socket), time.Now()
	for left > 0 && time.Since(progress) < c.patience && task.Sleep(ctx, drainPoll) == nil {
		if now := unacknowledged(c.socket); now < left {
			left, progress = now, time.Now()
		}
	}
}
