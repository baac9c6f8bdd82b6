//go:build !linux

package connlimit

import "net"

// WrapUnix returns conn as it is, since a Unix socket has no reset here.
func WrapUnix(conn *net.UnixConn) net.Conn { return conn }
