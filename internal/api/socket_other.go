//go:build !linux

package api

import (
	"os"
	"path/filepath"
	"syscall"
)

// shortAlias returns a short path that leads to dir. The path is valid until release is called.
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

// restrictToOwner does nothing, because these systems cannot set a socket's mode before bind. The mode of the
// home folder protects the socket until the server has changed the socket's own mode.
func restrictToOwner(_, _ string, _ syscall.RawConn) error { return nil }
