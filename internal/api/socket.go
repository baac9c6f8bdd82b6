package api

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/home"
)

// maxSocketPath is the longest path that fits in a Unix socket address (sun_path) on every system.
const maxSocketPath = 103

// socketAddress returns a path to dir's socket that is short enough to bind or dial. The path is valid until
// release is called.
func socketAddress(dir string) (path string, release func(), err error) {
	// A path that begins with @ would name an abstract socket, which has no file permissions. An absolute
	// path cannot begin with @.
	if dir, err = filepath.Abs(dir); err != nil {
		return "", nil, err
	}
	release = func() {}
	if len(filepath.Join(dir, home.SocketFile)) > maxSocketPath {
		dir, release, err = shortAlias(dir)
	}
	return filepath.Join(dir, home.SocketFile), release, err
}

// Dial connects to the socket in the home dir.
func Dial(ctx context.Context, dir string) (*net.UnixConn, error) {
	path, release, err := socketAddress(dir)
	if err != nil {
		return nil, err
	}
	defer release()
	var dialer net.Dialer
	return dialer.DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: path})
}

// Listen makes the socket in the home dir.
func Listen(dir string) (*net.UnixListener, error) {
	path, release, err := socketAddress(dir)
	if err != nil {
		return nil, err
	}
	defer release()
	config := net.ListenConfig{Control: restrictToOwner}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	return listener.(*net.UnixListener), nil
}

// NotASocket returns the error for finding a file of another type where the socket should be.
func NotASocket(path string) error {
	if target, err := os.Readlink(path); err == nil {
		return fmt.Errorf("%s is a link to %s, where the node's own socket belongs; remove the link", path, target)
	}
	return fmt.Errorf("%s is not a socket; move it away", path)
}
