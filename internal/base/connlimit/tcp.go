package connlimit

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// ListenTCP listens for connections that time out by themselves. A connection ends once its peer has been
// dead, or has read none of the data that waits for it, for between one and two times timeout.
func ListenTCP(address string, timeout time.Duration) (net.Listener, error) {
	config := net.ListenConfig{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: timeout / 2, Interval: timeout / 6, Count: 3}}
	config.SetMultipathTCP(false) // Multipath TCP lacks some of the socket options that we set
	network := "tcp"
	if literal, err := netip.ParseAddrPort(address); err == nil && literal.Addr().Is4() {
		network = "tcp4" // with "tcp", 0.0.0.0 would listen on the IPv6 addresses too
	}
	inner, err := config.Listen(context.Background(), network, address)
	if err != nil {
		return nil, err
	}
	return &tcpListener{inner, timeout}, nil
}

type tcpListener struct {
	net.Listener
	timeout time.Duration
}

func (l *tcpListener) Accept() (net.Conn, error) {
	inner, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	socket := inner.(*net.TCPConn)
	boundRetransmission(socket, 2*l.timeout)
	return &tcpConn{Conn: inner, socket: socket, timeout: l.timeout}, nil
}

// A tcpConn fails a write that makes no progress within its timeout, even if the caller has set a later
// deadline or none.
type tcpConn struct {
	net.Conn // an interface, so that the socket's ReadFrom cannot bypass Write
	socket   *net.TCPConn
	timeout  time.Duration
	broken   atomic.Bool // a write has failed, so TLS must not wait to send its close alert

	mu       sync.Mutex
	deadline time.Time // the write deadline that the caller has set
	stall    time.Time // when the present write times out for lack of progress
}

func (c *tcpConn) Write(p []byte) (written int, err error) {
	for !c.broken.Load() {
		c.renewStall()
		n, err := c.Conn.Write(p[written:])
		written += n
		if err == nil {
			return written, nil
		}
		// After partial progress, try again. If it was the caller's deadline that passed, the next attempt
		// writes nothing and so ends the loop.
		if n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			c.broken.Store(true)
			return written, err
		}
	}
	return written, net.ErrClosed
}

func (c *tcpConn) renewStall() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stall = time.Now().Add(c.timeout)
	_ = c.applyEarlier() // if this fails, so does the write
}

func (c *tcpConn) SetWriteDeadline(t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.deadline = t
	return c.applyEarlier()
}

func (c *tcpConn) applyEarlier() error {
	if !c.deadline.IsZero() && c.deadline.Before(c.stall) {
		return c.Conn.SetWriteDeadline(c.deadline)
	}
	return c.Conn.SetWriteDeadline(c.stall)
}

func (c *tcpConn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *tcpConn) CloseWrite() error { return c.socket.CloseWrite() }
