package connlimit

import (
	"math"
	"net"

	"golang.org/x/sys/unix"
)

// mostUnsent is about the size of a Unix socket's buffer.
const mostUnsent = 128 << 10

// LimitUnsent makes writes block once the kernel has queued a small amount that the client has no room for.
// Otherwise the kernel would queue megabytes for each stalled reader, which costs kernel memory and our time
// to encode the data. Data in flight is not limited, so a fast link is not slowed down.
func (c *Conn) LimitUnsent() {
	if tcp, ok := c.Conn.(*tcpConn); ok {
		control(tcp.socket, func(fd int) {
			_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, mostUnsent) // on failure, the default applies
		})
	}
}

// unacknowledged returns how many written bytes the peer's kernel has not acknowledged yet.
func unacknowledged(socket *net.TCPConn) (count int) {
	control(socket, func(fd int) { count, _ = unix.IoctlGetInt(fd, unix.SIOCOUTQ) }) // zero on failure
	return count
}

// sendNow queues data without blocking, even if the client has stalled. It reports whether all the data was
// queued.
func sendNow(socket *net.TCPConn, data []byte) bool {
	control(socket, func(fd int) {
		send := func() {
			n, _ := unix.SendmsgN(fd, data, nil, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL) // zero on failure
			data = data[n:]
		}
		// If either socket option is refused, the data may not fit, and sendNow then returns false.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, math.MaxInt32)
		if send(); len(data) > 0 {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, math.MaxInt32) // as much as the system allows
			send()
		}
	})
	return len(data) == 0
}
