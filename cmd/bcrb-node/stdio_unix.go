//go:build unix

package main

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

const errClosedPipe = unix.EPIPE

func enableEscapes(*os.File) bool { return true }

// awaitClosedPipe blocks until the pipe f has lost its reader. It returns false
// if it cannot tell.
func awaitClosedPipe(f *os.File) bool {
	// Poll reports errors whatever the events asked for, but macOS needs at least one event.
	fds := []unix.PollFd{{Fd: int32(f.Fd()), Events: unix.POLLPRI}}
	for {
		if _, err := unix.Poll(fds, -1); !errors.Is(err, unix.EINTR) {
			return err == nil && fds[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0
		}
	}
}
