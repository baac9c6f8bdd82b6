package osfile

import (
	"errors"
	"math"
	"os"

	"golang.org/x/sys/windows"
)

// A lock on Windows bars reading, so these bytes lie far beyond any content. Nobody
// can see a lock without taking it, so an exclusive holder also takes indicatorByte. It
// waits for that one, which isLocked only ever holds for a moment.
const (
	lockByte = iota
	indicatorByte
)

func farByte(offset uint32) *windows.Overlapped {
	return &windows.Overlapped{Offset: offset, OffsetHigh: math.MaxInt32}
}

func lockAt(file *os.File, offset, flags uint32) error {
	err := windows.LockFileEx(windows.Handle(file.Fd()), flags, 0, 1, 0, farByte(offset))
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return ErrLocked
	}
	return err
}

func lockFile(file *os.File, shared bool) error {
	if shared {
		return lockAt(file, lockByte, windows.LOCKFILE_FAIL_IMMEDIATELY)
	}
	if err := lockAt(file, lockByte, windows.LOCKFILE_EXCLUSIVE_LOCK|windows.LOCKFILE_FAIL_IMMEDIATELY); err != nil {
		return err
	}
	return lockAt(file, indicatorByte, windows.LOCKFILE_EXCLUSIVE_LOCK)
}

// A folder cannot be locked, but neither can an open lock file be deleted.
func lockDir(*os.File, bool) error { return nil }

func isLocked(file *os.File, isDir bool) (bool, error) {
	if isDir {
		return false, nil
	}
	defer unlock(file)
	err := lockAt(file, indicatorByte, windows.LOCKFILE_FAIL_IMMEDIATELY)
	if errors.Is(err, ErrLocked) {
		return true, nil
	}
	return false, err
}

func unlock(file *os.File) {
	for _, offset := range []uint32{indicatorByte, lockByte} {
		_ = windows.UnlockFileEx(windows.Handle(file.Fd()), 0, 1, 0, farByte(offset))
	}
}

// isHeldOpen recognises Pebble's kind of lock: a file opened with no sharing.
func isHeldOpen(err error) bool { return errors.Is(err, windows.ERROR_SHARING_VIOLATION) }
