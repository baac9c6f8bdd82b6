package connlimit

import (
	"net"

	"golang.org/x/sys/unix"
)

// mostUnsent is about what a Unix socket takes.
const mostUnsent = 128 << 10

// LimitUnsent makes writes wait once a little is queued that the client has no room for. The
// kernel would otherwise take megabytes for each stalled reader, which costs its memory, and
// the time to encode them. It does not limit what is in flight, and so not a fast link.
func (c *Conn) LimitUnsent() {
	if tcp, ok := c.Conn.(*tcpConn); ok {
		control(tcp.socket, func(fd int) {
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, mostUnsent) // or the system's bound holds
		})
	}
}

// unacknowledged counts the bytes written that the peer's kernel has not taken yet.
func unacknowledged(socket *net.TCPConn) (count int) {
	control(socket, func(fd int) { count, _ = unix.IoctlGetInt(fd, unix.SIOCOUTQ) }) // zero on failure
	return count
}
