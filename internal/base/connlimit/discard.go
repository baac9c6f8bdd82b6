package connlimit

import (
	"net/http"
	"time"
)

// If a server closes a connection while the client is still sending, the kernel resets the connection. A
// client that sends its whole request before it reads, as Python's clients do, then never sees the answer. So
// we close such a connection in stages, as section 9.6 of RFC 9112 describes: we shut down our sending half,
// and discard what arrives until the client closes.

// DiscardLimits limits how much a connection reads and discards after its last answer. Discarding ends at the
// first limit that is reached. The zero value discards nothing.
type DiscardLimits struct {
	Bytes       int
	Silence     time.Duration // the longest wait for the next byte
	Time        time.Duration // the total time
	TrustedTime time.Duration // instead of Time, after [Conn.Trust]
	ClosingTime time.Duration // instead of both, counted from [Listener.DismissAll]
}

// markBodyless notes that a request without a body is complete as soon as its header has been read. Its
// connection then has nothing to discard, and closes at once. So when a streamed answer is cut off, the close
// does not wait for input that will never come.
func markBodyless(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ContentLength == 0 {
			Of(r).midRequest.Store(false)
		}
		next.ServeHTTP(w, r)
	})
}

// discard reads and drops the rest of the client's request. It reads below any TLS layer, so it decrypts
// nothing. These reads do not update lastReadAt, so the connection counts as idle and can be evicted meanwhile.
func (c *Conn) discard() {
	limits := c.listener.Discard
	if limits.Bytes == 0 || c.CloseWrite() != nil {
		return
	}
	end, buffer := c.discardDeadline(), make([]byte, 16<<10)
	for left := limits.Bytes; left > 0 && time.Now().Before(end); {
		_ = c.SetReadDeadline(time.Now().Add(min(limits.Silence, time.Until(end)))) // if this fails, so does the read
		n, err := c.Conn.Read(buffer)
		if err != nil {
			return
		}
		left -= n
	}
}

// discardDeadline returns when discarding must end. It also ends the protection of Keep, because the request
// has been answered.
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
