package osfile

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// Linux keeps flock and fcntl locks apart, and Pebble's are fcntl's. So files get the
// fcntl lock that belongs to an open file, which unlike the older one does not end
// when the process closes some other descriptor of that file.
func lockFile(file *os.File, shared bool) error {
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if shared {
		lock.Type = unix.F_RDLCK
	}
	err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &lock)
	if errors.Is(err, unix.EINVAL) { // a sandbox that lacks them; the folder's lock makes up for it
		err = unix.FcntlFlock(file.Fd(), unix.F_SETLK, &lock)
	}
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return ErrLocked
	}
	return err
}

// Only flock can lock a folder exclusively, but nobody can see that without taking
// it. So its holder adds a read lock, for isLocked to find.
func lockDir(dir *os.File, shared bool) error {
	err := flockDir(dir, shared)
	if err == nil && !shared {
		_ = lockFile(dir, true) // only a sign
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
