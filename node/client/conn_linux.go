package client

import (
	"errors"

	"golang.org/x/sys/unix"
)

// boundRetransmission makes the kernel give up on unacknowledged data after deadAfter. Keep-alive probes do
// not cover a peer that dies before it acknowledges a request, and by default the kernel would resend the
// request for a quarter of an hour.
func boundRetransmission(fd uintptr) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadAfter.Milliseconds()))
}

// isReusable reports whether the other end has neither closed an idle connection nor sent anything on it.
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
