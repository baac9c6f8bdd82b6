package client

import (
	"errors"

	"golang.org/x/sys/unix"
)

// boundRetransmission covers what keep-alive probes do not: a peer that died before it
// acknowledged a request, which the kernel would repeat for a quarter of an hour.
func boundRetransmission(fd uintptr) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds()))
}

// isReusable reports whether the other end has neither closed an idle connection nor spoken on it.
func isReusable(conn rawConn) (quiet bool) {
	socket, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	_ = socket.Control(func(fd uintptr) {
		_, _, err := unix.Recvfrom(int(fd), make([]byte, 1), unix.MSG_PEEK|unix.MSG_DONTWAIT)
		quiet = errors.Is(err, unix.EAGAIN)
	})
	return quiet
}
