package osfile

import (
	"errors"
	"math"
	"os"

	"golang.org/x/sys/windows"
)

// On Windows a lock prevents reading the locked bytes, so we lock bytes far beyond any content.
//
// The real lock is on lockByte. Windows has no way to test for a lock without taking it, and if isLocked took
// lockByte, a node that started at that moment would fail. So an exclusive holder also locks indicatorByte, and
// isLocked tests that byte instead. isLocked holds indicatorByte only for a moment, so a starting node waits
// for it.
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

// Windows cannot lock a folder. It need not, because an open lock file cannot be deleted there.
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
