package osfile

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// On Linux, flock and fcntl locks do not conflict with each other, and Pebble uses fcntl. So lockFile takes
// an fcntl lock too, of the kind that belongs to an open file description (OFD). Unlike a classic fcntl lock,
// it is not released when the process closes another descriptor of the same file.
func lockFile(file *os.File, shared bool) error {
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if shared {
		lock.Type = unix.F_RDLCK
	}
	err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &lock)
	if errors.Is(err, unix.EINVAL) { // some sandboxes lack OFD locks; there we rely on the folder's lock
		err = unix.FcntlFlock(file.Fd(), unix.F_SETLK, &lock)
	}
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return ErrLocked
	}
	return err
}

// Only flock can lock a folder exclusively, but there is no way to test for an flock without taking it. So
// the holder also takes an fcntl read lock, which isLocked can test for.
func lockDir(dir *os.File, shared bool) error {
	err := flockDir(dir, shared)
	if err == nil && !shared {
		_ = lockFile(dir, true) // only an indicator for isLocked
	}
	return err
}

func isLocked(file *os.File, isDir bool) (bool, error) {
	if isDir {
		return wouldBlock(file, unix.F_WRLCK)
	}
	return wouldBlock(file, unix.F_RDLCK)
}

func unlock(file *os.File) {
	_ = unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
	_ = unix.Flock(int(file.Fd()), unix.LOCK_UN)
}
