// Package osfile has what a home and its store need from the system beyond package
// os: locks that hold, ownership, and errors that name their true cause.
package osfile

import (
	"errors"
	"io/fs"
	"os"
	"slices"
)

// ErrLocked means that another holder, in this process or any other, has the lock.
var ErrLocked = errors.New("locked")

// Locks is a set of locks on files and folders. They are on the things themselves,
// whatever these are called, and last until Close or the end of the process.
type Locks struct {
	// Shared locks are for readers. They keep out only exclusive ones, need no right
	// to write, and pass over a file that is missing.
	Shared bool
	// Owner is given any file that has to be made.
	Owner Owner

	held []*os.File
}

// Dir locks a folder. Unlike a lock file, that cannot be deleted by itself.
func (l *Locks) Dir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return Explain(err)
	}
	return l.keep(dir, lockDir(dir, l.Shared))
}

// File locks a file, in a way that also keeps out Pebble's kind of lock.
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
		// Closing is not enough while a child, between fork and exec, has the file too.
		unlock(file)
		err = errors.Join(err, file.Close())
	}
	l.held = nil
	return err
}

// IsLocked reports whether a file or folder is under an exclusive lock. It makes
// nothing, and is never in the way of one who takes the lock.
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
