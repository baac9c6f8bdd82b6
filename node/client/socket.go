package client

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/home"
)

// explainDial finds out why dir's socket could not be dialled. The result is ErrNotRunning only if the socket
// is missing, has no listener, or is left over from an earlier run.
func explainDial(dir string, dialErr error) error {
	path := filepath.Join(dir, home.SocketFile)
	if err := osfile.CheckLinks(path); err != nil {
		return err
	}
	if file, err := os.Stat(dir); err == nil && !file.IsDir() {
		return fmt.Errorf("%s is a file, and a node's home is a folder; check --home", dir)
	}
	if file, err := os.Stat(path); err == nil && file.Mode().Type() != fs.ModeSocket {
		return api.NotASocket(path)
	}
	switch {
	case errors.Is(dialErr, fs.ErrPermission) && !isLeftOver(dir):
		return osfile.Explain(&fs.PathError{Op: "connecting to", Path: path, Err: fs.ErrPermission})
	case errors.Is(dialErr, fs.ErrPermission) || errors.Is(dialErr, fs.ErrNotExist) || isRefused(dialErr):
		return &api.NotRunningError{Dir: dir, Cause: home.ReadStopNote(dir)}
	case errors.Is(dialErr, syscall.EAGAIN):
		return fmt.Errorf("%w: the node in %s takes no more connections; is its process stopped, or a client flooding it?", ErrBusy, dir)
	}
	return fmt.Errorf("connecting to the node in %s: %w", dir, dialErr)
}

// isLeftOver reports whether dir certainly has a socket but no node, as it does after a node run by root was
// killed. It does not matter who owns that socket, because the next run replaces it.
func isLeftOver(dir string) bool {
	_, statErr := os.Lstat(filepath.Join(dir, home.SocketFile))
	inUse, err := home.InUse(dir)
	return statErr == nil && err == nil && !inUse
}

// isRefused reports whether a dial found a socket on which nobody listens.
func isRefused(err error) bool {
	const wsaeConnRefused = syscall.Errno(10061) // Windows
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, wsaeConnRefused)
}
