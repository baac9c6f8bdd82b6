package connlimit

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// boundRetransmission covers a peer that dies with data on its way, when keep-alive
// is silent and the system would try for a quarter of an hour.
func boundRetransmission(socket *net.TCPConn, limit time.Duration) {
	control(socket, func(fd int) {
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds())) // or the system's bound holds
	})
}

// hasHungUp sees the peer's end of the stream behind data that is still unread.
func hasHungUp(socket *net.TCPConn) (ended bool) {
	control(socket, func(fd int) {
		polled := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}
		n, err := unix.Poll(polled, 0)
		ended = err == nil && n > 0
	})
	return ended
}

// control does nothing to a socket that is closed.
func control(socket *net.TCPConn, use func(fd int)) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}
