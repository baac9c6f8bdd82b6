//go:build !linux

package connlimit

import "net"

// LimitUnsent does nothing outside Linux.
func (*Conn) LimitUnsent() {}

// unacknowledged always returns 0 outside Linux.
func unacknowledged(*net.TCPConn) int { return 0 }

// sendNow sends nothing outside Linux.
func sendNow(*net.TCPConn, []byte) bool { return false }
