// Package osfile has the file operations that a node's home and store need beyond package os: reliable locks,
// file ownership when run as root, and errors that name their real cause.
package osfile

import (
	"errors"
	"io/fs"
	"os"
	"slices"
)

// ErrLocked means that another holder, in this process or any other, has the lock.
var ErrLocked = errors.New("locked")

// Locks is a set of locks on files and folders. A lock is on the file or folder itself, not on its name. It
// lasts until Close, or until the process ends.
type Locks struct {
	// Shared makes the locks shared, for readers. A shared lock conflicts only with exclusive locks, and needs
	// no write permission. With Shared set, [Locks.File] does nothing for a missing file, instead of creating
	// it.
	Shared bool
	// Owner becomes the owner of any lock file that has to be created.
	Owner Owner

	held []*os.File
}

// Dir locks a folder. That is safer than a lock file alone: if someone deletes a lock file, a second process
// can create a new one and lock it. A folder's lock cannot be lost in that way, because deleting the folder
// also deletes the data that the lock protects.
func (l *Locks) Dir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return Explain(err)
	}
	return l.keep(dir, lockDir(dir, l.Shared))
}

// File locks a file. The lock also conflicts with the kind of lock that Pebble takes.
func (l *Locks) File(path string) error {
	file, err := l.open(path)
	err = Explain(err)
	switch {
	case l.Shared && errors.Is(err, fs.ErrNotExist):
		return nil
	case isHeldOpen(err):
		return ErrLocked
	case err != nil:
		return err
	}
	return l.keep(file, lockFile(file, l.Shared))
}

func (l *Locks) open(path string) (*os.File, error) {
	if l.Shared {
		return os.Open(path)
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return os.OpenFile(path, os.O_RDWR, 0)
	} else if err != nil {
		return nil, err
	}
	l.Owner.Give(file.Fd())
	return file, nil
}

func (l *Locks) keep(file *os.File, lockErr error) error {
	if lockErr != nil {
		_ = file.Close() // nothing was written
		return &fs.PathError{Op: "lock", Path: file.Name(), Err: lockErr}
	}
	l.held = append(l.held, file)
	return nil
}

// Close releases every lock. It is safe to repeat.
func (l *Locks) Close() (err error) {
	for _, file := range slices.Backward(l.held) {
		// Unlock explicitly. Closing is not enough while a child process, between fork and exec, also has the
		// file open.
		unlock(file)
		err = errors.Join(err, file.Close())
	}
	l.held = nil
	return err
}

// IsLocked reports whether a file or folder is under an exclusive lock. It creates no file, and never makes
// another process fail to take the lock.
func IsLocked(path string) (bool, error) {
	file, err := os.Open(path)
	err = Explain(err)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return false, nil
	case isHeldOpen(err):
		return true, nil
	case err != nil:
		return false, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return false, err
	}
	return isLocked(file, info.IsDir())
}
