//go:build !linux

package connlimit

import "net"

// WrapUnix returns conn unchanged, because only Linux can reset a Unix socket.
func WrapUnix(conn *net.UnixConn) net.Conn { return conn }
