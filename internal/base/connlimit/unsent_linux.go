package connlimit

import (
	"math"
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

// sendNow queues data without waiting, even for a stalled client, and reports whether it all fitted.
func sendNow(socket *net.TCPConn, data []byte) bool {
	control(socket, func(fd int) {
		send := func() {
			n, _ := unix.SendmsgN(fd, data, nil, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL) // zero on failure
			data = data[n:]
		}
		// If either option is refused, the data may not fit, which the result shows.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, math.MaxInt32)
		if send(); len(data) > 0 {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, math.MaxInt32) // as much as the system allows
			send()
		}
	})
	return len(data) == 0
}
