package connlimit

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestSystemIsToldToLookForDeadPeers(t *testing.T) {
	server, _ := connectTCP(t, time.Minute)
	for name, option := range map[string]struct{ level, name, want int }{
		"keep-alive":     {unix.SOL_SOCKET, unix.SO_KEEPALIVE, 1},
		"first probe":    {unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, 30},
		"retransmission": {unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, 120_000},
	} {
		got := -1
		control(server.socket, func(fd int) { got, _ = unix.GetsockoptInt(fd, option.level, option.name) })
		if got != option.want {
			t.Errorf("%s is %d, want %d", name, got, option.want)
		}
	}
}
