package api

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
)

// maxSocketPath is the longest path that fits sun_path on every system.
const maxSocketPath = 103

const handoverPoll = 10 * time.Millisecond

// socketAddress returns a path to dir's socket that is short enough to bind or
// dial. It holds until release is called.
func socketAddress(dir string) (path string, release func(), err error) {
	// An absolute path cannot begin with @, which would name an abstract
	// socket, and those have no permissions.
	if dir, err = filepath.Abs(dir); err != nil {
		return "", nil, err
	}
	release = func() {}
	if len(filepath.Join(dir, home.SocketFile)) > maxSocketPath {
		dir, release, err = shortAlias(dir)
	}
	return filepath.Join(dir, home.SocketFile), release, err
}

func dial(ctx context.Context, dir string) (*net.UnixConn, error) {
	path, release, err := socketAddress(dir)
	if err != nil {
		return nil, err
	}
	defer release()
	var dialer net.Dialer
	return dialer.DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: path})
}

// listener removes its socket when closed, unless another has taken its place.
type listener struct {
	*net.UnixListener
	path string
	file fs.FileInfo
}

// listen opens dir's socket, for its owner only.
func listen(dir string) (*listener, error) {
	if err := removeStale(dir); err != nil {
		return nil, err
	}
	address, release, err := socketAddress(dir)
	if err != nil {
		return nil, err
	}
	defer release()
	config := net.ListenConfig{Control: restrictToOwner}
	inner, err := config.Listen(context.Background(), "unix", address)
	if err != nil {
		return nil, err
	}
	l := &listener{UnixListener: inner.(*net.UnixListener), path: filepath.Join(dir, home.SocketFile)}
	err = os.Chmod(l.path, 0o600)
	if err == nil {
		l.file, err = os.Lstat(l.path)
	}
	if err != nil {
		return nil, errors.Join(err, inner.Close())
	}
	l.SetUnlinkOnClose(false) // the address may be an alias, gone by then
	return l, nil
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.AcceptUnix()
	if err != nil {
		return nil, err
	}
	return connlimit.WrapUnix(conn), nil
}

func (l *listener) Close() error {
	var err error
	if file, statErr := os.Lstat(l.path); statErr == nil && os.SameFile(file, l.file) {
		err = os.Remove(l.path)
	}
	return errors.Join(err, l.UnixListener.Close())
}

// removeStale removes the socket that a killed node left behind.
func removeStale(dir string) error {
	path := filepath.Join(dir, home.SocketFile)
	file, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case file.Mode().Type() != fs.ModeSocket:
		return notASocket(path)
	}
	if !awaitHandover(dir) {
		return fmt.Errorf("another process serves %s, or this one already does; stop that first", path)
	}
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// awaitHandover reports whether nobody listens on dir's socket. An embedded node gives up
// the home's lock a moment before its server closes, so it waits for a server without a node.
func awaitHandover(dir string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), 2*shutdownGrace)
	defer cancel()
	for {
		conn, err := dial(context.Background(), dir)
		if err != nil {
			return true
		}
		conn.Close()
		if status, _ := askSocket(ctx, dir, http.MethodGet, "/v1/status"); status == http.StatusOK || task.Sleep(ctx, handoverPoll) != nil {
			return false
		}
	}
}

// askSocket makes a request that needs no body, and returns the answer's status.
func askSocket(ctx context.Context, dir, method, path string) (status int, err error) {
	conn, err := dial(ctx, dir)
	if err != nil {
		return 0, explainDial(dir, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	_, _ = fmt.Fprintf(conn, "%s %s HTTP/1.1\r\nHost: bcrb\r\nConnection: close\r\n\r\n", method, path) // a farewell may cut it short
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return 0, fmt.Errorf("the node in %s did not answer", dir)
	}
	defer response.Body.Close()
	return response.StatusCode, nil
}

func notASocket(path string) error {
	if target, err := os.Readlink(path); err == nil {
		return fmt.Errorf("%s is a link to %s, where the node's own socket belongs; remove the link", path, target)
	}
	return fmt.Errorf("%s is not a socket; move it away", path)
}

// isRefused reports whether a dial found a socket on which nobody listens.
func isRefused(err error) bool {
	const wsaeConnRefused = syscall.Errno(10061) // Windows
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, wsaeConnRefused)
}
