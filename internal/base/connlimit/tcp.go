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

// ListenTCP listens for connections that end by themselves once the peer has been dead,
// or has taken nothing of what waits for it, for between one and two times patience.
func ListenTCP(address string, timeout time.Duration) (net.Listener, error) {
	config := net.ListenConfig{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: timeout / 2, Interval: timeout / 6, Count: 3}}
	config.SetMultipathTCP(false) // which lacks some of the options
	network := "tcp"
	if literal, err := netip.ParseAddrPort(address); err == nil && literal.Addr().Is4() {
		network = "tcp4" // or 0.0.0.0 would open the IPv6 addresses too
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

// A tcpConn fails a write that makes no progress, whatever its deadline.
type tcpConn struct {
	net.Conn // not the socket itself, whose ReadFrom would pass Write by
	socket   *net.TCPConn
	timeout  time.Duration
	broken   atomic.Bool // a write has failed, so that TLS need not wait to say goodbye

	mu       sync.Mutex
	deadline time.Time // the caller's
	stall    time.Time // ours
}

func (c *tcpConn) Write(p []byte) (written int, err error) {
	for !c.broken.Load() {
		c.renewStall()
		n, err := c.Conn.Write(p[written:])
		written += n
		if err == nil {
			return written, nil
		}
		// Past the caller's deadline, the next round writes nothing.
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
	_ = c.applyEarlier() // the write reports a closed connection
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
