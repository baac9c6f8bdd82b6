package home

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

const lockFile = "node.lock"

// ErrInUse reports a home that is locked, by this process or another.
var ErrInUse = errors.New("in use")

// Lock locks a home for one node, until the result is closed or the process ends. It fails with [ErrInUse] if
// the home is locked, and with [ErrNoIdentity] if the folder is not a home.
func Lock(dir string) (io.Closer, error) {
	if _, err := ReadIdentity(dir); err != nil {
		return nil, err
	}
	return lock(dir, &osfile.Locks{Owner: OwnerOf(dir)})
}

// LockToRead takes a shared lock, which keeps nodes out of a home but allows other readers. It writes
// nothing.
func LockToRead(dir string) (io.Closer, error) { return lock(dir, &osfile.Locks{Shared: true}) }

// lock locks both the folder and the lock file in it. The folder's lock still holds if someone deletes the lock
// file. The file's lock keeps out two more kinds of node: one that runs in a copy of the home made with hard
// links, and one of the first release, which locks only the file.
func lock(dir string, locks *osfile.Locks) (io.Closer, error) {
	err := locks.Dir(filepath.Clean(dir))
	if err == nil {
		err = locks.File(filepath.Join(dir, lockFile))
	}
	if err == nil {
		return locks, nil
	}
	_ = locks.Close() // err is the one to report
	if !errors.Is(err, osfile.ErrLocked) {
		return nil, fmt.Errorf("locking the home: %w", err)
	}
	if running, _ := InUse(dir); !running && !locks.Shared {
		return nil, fmt.Errorf("the home %s is %w by another node or by an export of its history; wait for that to end, or stop it", dir, ErrInUse)
	}
	return nil, fmt.Errorf("the home %s is %w by another node; stop that one first, or use another home", dir, ErrInUse)
}

// InUse reports whether a node has locked the home, in this process or another. It creates no file, and
// cannot make a starting node fail.
func InUse(dir string) (bool, error) {
	if locked, _ := osfile.IsLocked(filepath.Clean(dir)); locked { // some file systems cannot lock a folder
		return true, nil
	}
	return osfile.IsLocked(filepath.Join(dir, lockFile))
}
