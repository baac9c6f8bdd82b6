package connlimit

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// boundRetransmission limits how long the kernel retransmits to a peer that has died while data was in
// flight. Keep-alive probes are not sent in that case, and by default the kernel would try for a quarter of
// an hour.
func boundRetransmission(socket *net.TCPConn, limit time.Duration) {
	control(socket, func(fd int) {
		// If this fails, the system's default limit applies.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
	})
}

// hasHungUp reports whether the peer has closed its sending half, even if some of its data is still unread.
func hasHungUp(socket *net.TCPConn) (ended bool) {
	control(socket, func(fd int) {
		polled := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}
		n, err := unix.Poll(polled, 0)
		ended = err == nil && n > 0
	})
	return ended
}

// control calls use with the socket's descriptor. It does nothing if the socket is closed.
func control(socket *net.TCPConn, use func(fd int)) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}
