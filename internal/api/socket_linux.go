package api

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// shortAlias returns a short path that leads to dir. The path is valid until release is called.
func shortAlias(dir string) (alias string, release func(), err error) {
	f, err := os.Open(dir)
	if err != nil {
		return "", nil, err
	}
	return fmt.Sprintf("/proc/self/fd/%d", f.Fd()), func() { f.Close() }, nil
}

// restrictToOwner sets the socket's mode before bind creates its file. Other users can then never open the
// file, whatever the umask is.
func restrictToOwner(_, _ string, conn syscall.RawConn) error {
	var chmodErr error
	err := conn.Control(func(fd uintptr) { chmodErr = syscall.Fchmod(int(fd), 0o600) })
	return errors.Join(err, chmodErr)
}
