// Package connlimit bounds the connections of an HTTP server without locking
// anyone out: a newcomer takes the place of the one that has been silent longest.
package connlimit

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

const (
	localGrace = 100 * time.Millisecond
	admitPoll  = 5 * time.Millisecond

	// evictionTimeout bounds writing to a client that does not read.
	evictionTimeout = 10 * time.Millisecond

	minLimit = 8
)

// Share returns one part in parts of the process's descriptors, up to most.
func Share(parts, most int) int {
	return int(max(minLimit, min(descriptorLimit()/uint64(parts), uint64(most))))
}

// Listener holds at most its limit of connections, and one that waits for a place.
type Listener struct {
	net.Listener
	// Grace is the time that a connection has to make its request before it can lose
	// its place. Newcomers wait in the kernel meanwhile. Change it only before serving.
	Grace time.Duration
	// Discard lets a client finish sending a request that was answered early. Change it only before serving.
	Discard DiscardLimits

	limit            int
	evictionResponse []byte

	mu              sync.Mutex
	conns           map[*Conn]struct{}
	closing         time.Time // when DismissAll was called; zero until then
	closingResponse []byte
}

// New bounds inner, on which only server may serve, whose handler must be set. A connection that loses its
// place is sent farewell, a whole HTTP response. TLS may be put on top of the
// result, and then every farewell must be nil: it would not be encrypted.
func New(inner net.Listener, server *http.Server, limit int, evictionResponse []byte) *Listener {
	server.ConnContext = func(ctx context.Context, c net.Conn) context.Context {
		return context.WithValue(ctx, connKey{}, unwrapConn(c))
	}
	server.ConnState = func(c net.Conn, state http.ConnState) {
		unwrapConn(c).midRequest.Store(state == http.StateActive)
		if state == http.StateIdle || state == http.StateClosed {
			unwrapConn(c).endRequest()
		}
	}
	server.Handler = markBodyless(server.Handler)
	return &Listener{Listener: inner, Grace: localGrace, limit: limit, evictionResponse: evictionResponse, conns: make(map[*Conn]struct{})}
}

func unwrapConn(c net.Conn) *Conn {
	if secured, ok := c.(*tls.Conn); ok {
		c = secured.NetConn()
	}
	return c.(*Conn)
}

// Accept returns the next connection once it has a place.
func (l *Listener) Accept() (net.Conn, error) {
	inner, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &Conn{Conn: inner, listener: l}
	for !l.admit(c) {
		time.Sleep(admitPoll)
	}
	return c, nil
}

func (l *Listener) admit(c *Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closing.IsZero() {
		l.evictAndClose(c, l.closingResponse)
		return true
	}
	if len(l.conns) >= l.limit {
		longestIdle := l.longestIdle()
		if longestIdle == nil {
			return false
		}
		l.evictAndClose(longestIdle, l.evictionResponse)
	}
	c.since = time.Now()
	c.lastReadAt.Store(c.since.UnixNano())
	l.conns[c] = struct{}{}
	return true
}

// longestIdle spares the trusted while any other has a place, even one within its grace.
func (l *Listener) longestIdle() (longestIdle *Conn) {
	spareTrusted := false
	for c := range l.conns {
		spareTrusted = spareTrusted || !c.trusted
	}
	settled := time.Now().Add(-l.Grace)
	for c := range l.conns {
		if c.release != nil || c.since.After(settled) || c.trusted && spareTrusted {
			continue
		}
		if longestIdle == nil || c.lastReadAt.Load() < longestIdle.lastReadAt.Load() {
			longestIdle = c
		}
	}
	return longestIdle
}

// DismissAll sends farewell to every connection that is not kept, and to any
// that comes later, and closes them. One whose client may still be sending gets time to
// discard, which begins when its handler returns.
func (l *Listener) DismissAll(evictionResponse []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closing, l.closingResponse = time.Now(), evictionResponse
	for c := range l.conns {
		switch {
		case c.release != nil:
		case l.Discard.Bytes > 0 && c.midRequest.Load():
			l.evict(c, evictionResponse)
			_ = c.CloseWrite() // a client that has gone needs no end
			time.AfterFunc(l.Discard.ClosingTime, func() { _ = c.Conn.Close() })
		default:
			l.evictAndClose(c, evictionResponse)
		}
	}
}

func (l *Listener) evictAndClose(c *Conn, evictionResponse []byte) {
	l.evict(c, evictionResponse)
	_ = c.Conn.Close()
}

// evict takes a connection's place away, and tells its client.
func (l *Listener) evict(c *Conn, evictionResponse []byte) {
	delete(l.conns, c)
	if len(evictionResponse) > 0 {
		_ = c.SetWriteDeadline(time.Now().Add(evictionTimeout))
		_, _ = c.Write(evictionResponse) // a client that has gone needs none
	}
}

// Conn is a connection of a [Listener].
type Conn struct {
	net.Conn
	listener   *Listener
	lastReadAt atomic.Int64 // when the client last sent a byte, in Unix nanoseconds
	// midRequest is set while the client may still be sending a request.
	midRequest atomic.Bool

	// Guarded by the listener's mutex.
	since   time.Time // when it connected or was last answered
	release func()    // not nil while it is kept
	trusted bool
}

type connKey struct{}

// Of returns the connection on which r came.
func Of(r *http.Request) *Conn { return r.Context().Value(connKey{}).(*Conn) }

// Keep holds the connection's place until the request has been answered, and
// then calls release. A handler must call it before it does anything that a
// farewell would deny, and must keep fewer connections than the limit.
//
// A request may call it more than once. If the place is already lost, Keep calls release and returns false.
func (c *Conn) Keep(release func()) bool {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	if _, ok := c.listener.conns[c]; !ok {
		release()
		return false
	}
	if earlier := c.release; earlier != nil {
		c.release = func() { release(); earlier() }
	} else {
		c.release = release
	}
	return true
}

// Trust marks the connection of a client that has proved who it is. It loses its
// place only when all places are held by such.
func (c *Conn) Trust() {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	c.trusted = true
}

func (c *Conn) endRequest() {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	c.releaseKept()
	c.since = time.Now()
}

// releaseKept needs the listener's mutex.
func (c *Conn) releaseKept() {
	if c.release != nil {
		c.release()
	}
	c.release = nil
}

// Gone reports whether the client has hung up, even if some of its request is still
// unread. On a Unix socket an empty write finds that out. Over TCP that shows only a
// reset, and hanging up cannot be told from shutting down the sending half.
func (c *Conn) Gone() bool {
	if tcp, ok := c.Conn.(*tcpConn); ok && hasHungUp(tcp.socket) {
		return true
	}
	_, err := c.Write(nil)
	return err != nil
}

func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.lastReadAt.Store(time.Now().UnixNano())
	}
	return n, err
}

// CloseWrite lets the server finish an answer to a request that it left unread.
func (c *Conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

// Close gives up the connection's place. It may first wait, within the listener's
// [DiscardLimits], for the client to finish its request.
func (c *Conn) Close() error {
	if c.midRequest.Load() {
		c.discard()
	}
	c.listener.mu.Lock()
	delete(c.listener.conns, c)
	c.listener.mu.Unlock()
	return c.Conn.Close()
}
