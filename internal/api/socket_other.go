//go:build !linux

package api

import (
	"os"
	"path/filepath"
	"syscall"
)

// shortAlias returns a short name for dir, which holds until release is called.
func shortAlias(dir string) (alias string, release func(), err error) {
	tmp, err := os.MkdirTemp("", "bcrb")
	if err != nil {
		return "", nil, err
	}
	alias = filepath.Join(tmp, "home")
	if err := os.Symlink(dir, alias); err != nil {
		os.Remove(tmp)
		return "", nil, err
	}
	return alias, func() { os.Remove(alias); os.Remove(tmp) }, nil
}

// restrictToOwner has nothing to set before bind on these systems. Until
// the server changes the socket's mode, the home's own mode guards it.
func restrictToOwner(_, _ string, _ syscall.RawConn) error { return nil }
