package server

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
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
)

const handoverPoll = 10 * time.Millisecond

// A listener is the home's Unix socket. Close removes the socket's file, unless another server has replaced
// that file.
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
	inner, err := api.Listen(dir)
	if err != nil {
		return nil, err
	}
	l := &listener{UnixListener: inner, path: filepath.Join(dir, home.SocketFile)}
	err = os.Chmod(l.path, 0o600)
	if err == nil {
		l.file, err = os.Lstat(l.path)
	}
	if err != nil {
		return nil, errors.Join(err, inner.Close())
	}
	l.SetUnlinkOnClose(false) // Close removes l.path; the bound address may be a temporary alias of a long path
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
		return api.NotASocket(path)
	}
	if !awaitHandover(dir) {
		return fmt.Errorf("another process serves %s, or this one already does; stop that first", path)
	}
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// awaitHandover reports whether dir's socket is free, which means that nobody listens on it. A server may
// still be listening for a moment after its embedded node has stopped and unlocked the home. So if the server
// that listens has no running node, awaitHandover waits for that server to close.
func awaitHandover(dir string) bool {
	ctx, cancel := context.WithTimeout(context.Background(), 2*shutdownGrace)
	defer cancel()
	for {
		conn, err := api.Dial(context.Background(), dir)
		if err != nil {
			return true
		}
		if hasNode(ctx, conn) || task.Sleep(ctx, handoverPoll) != nil {
			return false
		}
	}
}

// hasNode reports whether the server at conn has a node, by asking for its status. It closes conn.
func hasNode(ctx context.Context, conn net.Conn) bool {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	// A server that is closing may cut this write short.
	_, _ = fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: bcrb\r\nConnection: close\r\n\r\n", api.PathStatus)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return response.StatusCode == http.StatusOK
}

// explainListen rewrites a permission error so that it names the home folder. The system's error names only
// the socket's address, which may be a temporary short alias for a long path.
func explainListen(dir string, err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return osfile.Explain(&fs.PathError{Op: "writing in", Path: dir, Err: fs.ErrPermission})
	}
	return err
}
