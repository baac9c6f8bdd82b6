//go:build unix && !linux

package osfile

import (
	"os"

	"golang.org/x/sys/unix"
)

// On macOS and the BSDs, flock and fcntl locks conflict with each other, so flock also keeps Pebble out.

func lockFile(file *os.File, shared bool) error { return flock(file, shared) }

func lockDir(dir *os.File, shared bool) error { return flockDir(dir, shared) }

func isLocked(file *os.File, _ bool) (bool, error) { return wouldBlock(file, unix.F_RDLCK) }

func unlock(file *os.File) { _ = unix.Flock(int(file.Fd()), unix.LOCK_UN) }
