package server_test

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/node/server"
)

func serve(t *testing.T, n *node.Node, opts ...server.Option) *server.Server {
	t.Helper()
	s, err := server.Serve(n, opts...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

func wantServed(t *testing.T, dir string) {
	t.Helper()
	if _, err := api.NewClient(dir).Status(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func wantNoSocket(t *testing.T, dir string) {
	t.Helper()
	if _, err := os.Lstat(filepath.Join(dir, home.SocketFile)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the socket is still there: %v", err)
	}
}

func TestClosingTheServerLeavesTheNode(t *testing.T) {
	g := nodetest.New(t, 1)
	s := serve(t, g.Node(0))
	if _, err := server.Serve(g.Node(0)); err == nil || !strings.Contains(err.Error(), "already") {
		t.Errorf("a second server gave %v", err)
	}
	wantServed(t, g.Home(0))
	var closers sync.WaitGroup
	for range 3 {
		closers.Go(func() {
			if err := s.Close(); err != nil {
				t.Error(err)
			}
		})
	}
	closers.Wait()
	wantNoSocket(t, g.Home(0))
	if _, err := g.Node(0).Publish(t.Context(), nil); err != nil || s.URL() != "" {
		t.Errorf("got %v, and the URL %q", err, s.URL())
	}
	serve(t, g.Node(0))
	wantServed(t, g.Home(0))
}

func TestServerEndsWithItsNodeAndSparesTheNext(t *testing.T) {
	g := nodetest.New(t, 1)
	stopped := g.Node(0)
	first := serve(t, stopped)
	g.Stop(0)
	serve(t, g.Start(0))
	if _, err := server.Serve(stopped); !errors.Is(err, node.ErrClosed) {
		t.Errorf("serving a stopped node gave %v", err)
	}
	if err := first.Close(); err != nil {
		t.Fatal(err)
	}
	wantServed(t, g.Home(0))
}

// The former server is as it is between the release of the home's lock and its own end.
func TestNextServerWaitsForOneWhoseNodeHasStopped(t *testing.T) {
	g := nodetest.New(t, 1)
	listener, err := net.Listen("unix", shortSocketPath(t, g.Home(0)))
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
				fmt.Fprint(conn, "HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\n\r\n")
				listener.Close()
			}
			conn.Close()
		}
	}()
	serve(t, g.Node(0))
	wantServed(t, g.Home(0))
}

func shortSocketPath(t *testing.T, dir string) string {
	t.Chdir(dir)
	return home.SocketFile
}

func TestRefusedNetworkLeavesNoSocket(t *testing.T) {
	g := nodetest.New(t, 1)
	for says, network := range map[string]server.Network{
		"or PlainHTTP":     {Addr: "0.0.0.0:0"},
		"not HOST:PORT":    {},
		"is not an origin": {Addr: "127.0.0.1:0", Origins: []string{"example.org"}},
		"needs both":       {Addr: "127.0.0.1:0", CertFile: "cert.pem"},
	} {
		if _, err := server.Serve(g.Node(0), server.WithNetwork(network)); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%+v gave %v", network, err)
		}
		wantNoSocket(t, g.Home(0))
	}
	if _, err := server.Serve(nil); err == nil {
		t.Error("no node was served")
	}
}
