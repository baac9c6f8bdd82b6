//go:build unix

package osfile

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

func flock(file *os.File, shared bool) error {
	how := unix.LOCK_EX
	if shared {
		how = unix.LOCK_SH
	}
	err := unix.Flock(int(file.Fd()), how|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return ErrLocked
	}
	return err
}

// flockDir locks a folder. On a file system that can lock only files, it does nothing and succeeds.
func flockDir(dir *os.File, shared bool) error {
	err := flock(dir, shared)
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, unix.EBADF) || errors.Is(err, unix.EINVAL) {
		return nil
	}
	return err
}

// wouldBlock asks whether a lock of the given kind would be refused.
func wouldBlock(file *os.File, kind int16) (bool, error) {
	lock := unix.Flock_t{Type: kind}
	if err := unix.FcntlFlock(file.Fd(), unix.F_GETLK, &lock); err != nil {
		return false, &fs.PathError{Op: "test the lock on", Path: file.Name(), Err: err}
	}
	return lock.Type != unix.F_UNLCK, nil
}

func isHeldOpen(error) bool { return false }
