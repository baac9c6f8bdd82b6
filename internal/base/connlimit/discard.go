package connlimit

import (
	"net/http"
	"time"
)

// Closing a connection while its client is still sending resets it, and a client that sends
// its whole request before it reads, as Python's do, then never sees the answer. So such a
// connection is closed in stages, as RFC 9112, section 9.6, describes: the server ends its
// own half, and discards what arrives until the client closes.

// DiscardLimits bound what a connection reads after its last answer. It ends at the first
// limit that it reaches. The zero value discards nothing.
type DiscardLimits struct {
	Bytes       int
	Silence     time.Duration // without a byte
	Time        time.Duration // in all
	TrustedTime time.Duration // instead of Time, after [Conn.Trust]
	ClosingTime time.Duration // instead of both, counted from [Listener.DismissAll]
}

// markBodyless spares the connection of a request with no body, which is whole once its
// header is. Such a connection, like that of a stream which is cut, closes at once.
func markBodyless(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ContentLength == 0 {
			Of(r).midRequest.Store(false)
		}
		next.ServeHTTP(w, r)
	})
}

// discard reads beneath any TLS, so it decrypts nothing. What it reads does not count as
// hearing from the client, so a newcomer can take the connection's place meanwhile.
func (c *Conn) discard() {
	limits := c.listener.Discard
	if limits.Bytes == 0 || c.CloseWrite() != nil {
		return
	}
	end, buffer := c.discardDeadline(), make([]byte, 16<<10)
	for left := limits.Bytes; left > 0 && time.Now().Before(end); {
		_ = c.SetReadDeadline(time.Now().Add(min(limits.Silence, time.Until(end)))) // the read reports a closed connection
		n, err := c.Conn.Read(buffer)
		if err != nil {
			return
		}
		left -= n
	}
}

// discardDeadline also stops keeping the connection, whose request has been answered.
func (c *Conn) discardDeadline() time.Time {
	l := c.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	c.releaseKept()
	switch {
	case !l.closing.IsZero():
		return l.closing.Add(l.Discard.ClosingTime)
	case c.trusted:
		return time.Now().Add(l.Discard.TrustedTime)
	}
	return time.Now().Add(l.Discard.Time)
}
