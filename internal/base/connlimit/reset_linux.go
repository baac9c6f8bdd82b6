package connlimit

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"net"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// WrapUnix lets [Conn.ResetOnClose] work on a Unix socket, for a connection that begins with a
// GET in HTTP/1.0.
func WrapUnix(conn *net.UnixConn) net.Conn { return &unixConn{UnixConn: conn} }

// A unixConn is a Unix socket that can end in a reset. Unix sockets have no linger option, but Linux resets
// one that is closed while it has unread input. So Read only peeks at the last byte that it returns, and
// leaves that byte in the socket. Close consumes the byte for an orderly close, or leaves it there for a
// reset.
type unixConn struct {
	*net.UnixConn
	plain bool // the first request is no HTTP/1.0 GET, so Read does not peek

	leftOne, reset atomic.Bool
}

func (c *unixConn) resetOnClose(on bool) { c.reset.Store(on) }

func (c *unixConn) Read(p []byte) (int, error) {
	if c.plain || len(p) == 0 {
		return c.UnixConn.Read(p)
	}
	seen, buf := 0, p
	if c.leftOne.Load() {
		seen, buf = 1, make([]byte, 1+len(p))
	}
	n, err := c.peek(buf, seen)
	if err != nil {
		return 0, err
	}
	if seen == 0 && !mayBeHTTP10Get(buf[:n]) {
		c.plain = true
		return c.UnixConn.Read(p)
	}
	if _, err := io.ReadFull(c.UnixConn, buf[:n-1]); err != nil { // consume all but the last of the peeked bytes
		return 0, err
	}
	c.leftOne.Store(true)
	return copy(p, buf[seen:n]), nil
}

// mayBeHTTP10Get reports whether a request that begins with start could be a GET in HTTP/1.0. Its first line
// may be incomplete.
func mayBeHTTP10Get(start []byte) bool {
	const method = "GET "
	line, _, _ := bytes.Cut(start, []byte("\n"))
	return bytes.HasPrefix([]byte(method), line[:min(len(line), len(method))]) && !bytes.HasSuffix(line, []byte(" HTTP/1.1\r"))
}

// peek waits until the socket holds more than seen bytes, and copies them to buf without consuming them.
func (c *unixConn) peek(buf []byte, seen int) (n int, err error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return 0, err
	}
	waitErr := raw.Read(func(fd uintptr) (done bool) {
		// Check for the end of the stream before peeking. In the other order, a byte that arrived between the
		// two calls would be missed.
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
		n, _, err = unix.Recvfrom(int(fd), buf, unix.MSG_PEEK|unix.MSG_DONTWAIT)
		switch {
		case err != nil:
			return !errors.Is(err, unix.EAGAIN)
		case n == 0 || n == seen && ready > 0:
			err = io.EOF
		}
		return n > seen || err != nil
	})
	return n, cmp.Or(waitErr, err)
}

func (c *unixConn) Close() error {
	if raw, err := c.SyscallConn(); err == nil && !c.reset.Load() && c.leftOne.Swap(false) {
		_ = raw.Control(func(fd uintptr) { _, _, _ = unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_DONTWAIT) })
	}
	return c.UnixConn.Close()
}
