//go:build !linux

package connlimit

import (
	"net"
	"time"
)

// boundRetransmission leaves that to the system.
func boundRetransmission(*net.TCPConn, time.Duration) {}

// hasHungUp cannot tell here. The server learns of it once it has read the whole request.
func hasHungUp(*net.TCPConn) bool { return false }
