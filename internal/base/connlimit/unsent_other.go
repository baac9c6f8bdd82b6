//go:build !linux

package connlimit

import "net"

// LimitUnsent leaves that to the system.
func (*Conn) LimitUnsent() {}

// unacknowledged cannot tell here.
func unacknowledged(*net.TCPConn) int { return 0 }

// sendNow sends nothing here.
func sendNow(*net.TCPConn, []byte) bool { return false }
