// Package connlimit limits the number of connections to an HTTP server, without letting idle clients lock
// others out. When the server is full, a new connection evicts the one that has been idle longest.
//
// The package also ends connections with care: it times out dead peers, lets a client read an early answer,
// and shows a client that an answer was cut short.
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

	// evictionTimeout limits how long we try to write to an evicted client that does not read.
	evictionTimeout = 10 * time.Millisecond

	minLimit = 8
)

// Share returns a connection limit that is a fraction, 1/parts, of the process's limit on file descriptors. The
// result is capped at most, and is never below minLimit.
func Share(parts, most int) int {
	return int(max(minLimit, min(descriptorLimit()/uint64(parts), uint64(most))))
}

// Listener keeps at most its limit of connections open, plus one that has been accepted and waits to be
// admitted.
type Listener struct {
	net.Listener
	// Grace is the time that a connection has to make its request before it can be evicted. Meanwhile, new
	// connections wait in the kernel's queue. Change it only before serving.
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

// New limits inner to the given number of connections. It installs hooks in server, whose Handler must
// already be set, and only that server may serve the result. An evicted connection is sent evictionResponse,
// which is a complete HTTP response.
//
// TLS may be layered on top of the result. The responses given to New and DismissAll must then be nil,
// because they would be sent unencrypted.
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

// Accept returns the next connection. If the listener is full, it waits until a connection closes or can be
// evicted.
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

// longestIdle returns the connection to evict, or nil if none may be evicted now. It never picks a trusted
// connection while an untrusted one is open, even one that is still within its grace period.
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

// DismissAll is for a server that is stopping. It sends evictionResponse to every connection that is not
// protected by [Conn.Keep], and to any that arrives later, and closes them. If a client may still be sending
// its request, its connection stays open for up to Discard.ClosingTime, so that the client can finish and read
// the response. Once the request's handler has returned, the rest of the request is read and discarded.
func (l *Listener) DismissAll(evictionResponse []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closing, l.closingResponse = time.Now(), evictionResponse
	for c := range l.conns {
		switch {
		case c.release != nil:
		case l.Discard.Bytes > 0 && c.midRequest.Load():
			l.evict(c, evictionResponse)
			_ = c.CloseWrite() // fails only if the client has gone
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

// evict stops counting a connection towards the limit, and sends its client the response.
func (l *Listener) evict(c *Conn, evictionResponse []byte) {
	delete(l.conns, c)
	if len(evictionResponse) > 0 {
		_ = c.SetWriteDeadline(time.Now().Add(evictionTimeout))
		_, _ = c.Write(evictionResponse) // fails only if the client has gone or does not read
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
	release func()    // not nil while Keep protects the connection
	trusted bool
}

type connKey struct{}

// Of returns the connection on which r came.
func Of(r *http.Request) *Conn { return r.Context().Value(connKey{}).(*Conn) }

// Keep protects the connection from eviction until the request has been answered, and then calls release. A
// handler must call Keep before it does anything that has an effect, because the eviction response tells the
// client that nothing was done. Handlers must protect fewer connections than the listener's limit, so that one
// can always be evicted.
//
// A request may call Keep more than once. If the connection has already been evicted, Keep calls release and
// returns false.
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

// Trust marks the connection of a client that has authenticated. A trusted connection is evicted only when
// all open connections are trusted.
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

// releaseKept ends the protection of Keep. The caller holds the listener's mutex.
func (c *Conn) releaseKept() {
	if c.release != nil {
		c.release()
	}
	c.release = nil
}

// Gone reports whether the client has disconnected, even if some of its request is still unread. On a Unix
// socket, an empty write detects that. Over TCP an empty write detects only a reset, so Gone also looks for
// the end of the client's stream. There, a client that has only shut down its sending half counts as gone
// too.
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

// CloseWrite shuts down the sending half. The HTTP server uses it to finish an answer to a request that it
// has not read to the end.
func (c *Conn) CloseWrite() error {
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}

// Close closes the connection and makes room for another. It may first wait, within the listener's
// [DiscardLimits], for the client to finish sending its request.
func (c *Conn) Close() error {
	if c.midRequest.Load() {
		c.discard()
	}
	c.listener.mu.Lock()
	delete(c.listener.conns, c)
	c.listener.mu.Unlock()
	return c.Conn.Close()
}
