//go:build !linux

package client

import (
	"errors"
	"os"
	"time"
)

func boundRetransmission(uintptr) {}

// isReusable reports whether the other end has neither closed an idle connection nor sent anything on it.
func isReusable(conn rawConn) bool {
	_ = conn.SetReadDeadline(time.Now().Add(time.Millisecond))
	_, err := conn.Read(make([]byte, 1))
	return errors.Is(err, os.ErrDeadlineExceeded) && conn.SetReadDeadline(time.Time{}) == nil
}
