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
	// Only POLLERR and POLLHUP matter here, and Poll reports them without being asked. But macOS needs at
	// least one event to be asked for, so ask for POLLPRI.
	fds := []unix.PollFd{{Fd: int32(f.Fd()), Events: unix.POLLPRI}}
	for {
		if _, err := unix.Poll(fds, -1); !errors.Is(err, unix.EINTR) {
			return err == nil && fds[0].Revents&(unix.POLLERR|unix.POLLHUP) != 0
		}
	}
}
