//go:build !linux

package connlimit

import (
	"net"
	"time"
)

// boundRetransmission does nothing outside Linux, so the system's default limit applies.
func boundRetransmission(*net.TCPConn, time.Duration) {}

// hasHungUp cannot tell outside Linux. The server learns that the client has gone once it has read the whole
// request.
func hasHungUp(*net.TCPConn) bool { return false }
