package server

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func wantNoSocket(t *testing.T, dir string) {
	t.Helper()
	if _, err := os.Lstat(filepath.Join(dir, home.SocketFile)); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the socket is still there: %v", err)
	}
}

func TestClosingTheServerLeavesTheNode(t *testing.T) {
	g := nodetest.New(t, 1)
	s := serve(t, g.Node(0))
	if _, err := Serve(g.Node(0)); err == nil || !strings.Contains(err.Error(), "already") {
		t.Errorf("a second server gave %v", err)
	}
	must(client.New(g.Home(0)).Status(t.Context()))
	var closers sync.WaitGroup
	for range 3 {
		closers.Go(func() {
			must(0, s.Close())
		})
	}
	closers.Wait()
	wantNoSocket(t, g.Home(0))
	if _, err := g.Node(0).Publish(t.Context(), nil); err != nil || s.URL() != "" {
		t.Errorf("got %v, and the URL %q", err, s.URL())
	}
	serve(t, g.Node(0))
	must(client.New(g.Home(0)).Status(t.Context()))
}

func TestServerEndsWithItsNodeAndSparesTheNext(t *testing.T) {
	g := nodetest.New(t, 1)
	stopped := g.Node(0)
	first := serve(t, stopped)
	g.Stop(0)
	serve(t, g.Start(0))
	if _, err := Serve(stopped); !errors.Is(err, node.ErrClosed) {
		t.Errorf("serving a stopped node gave %v", err)
	}
	must(0, first.Close())
	must(client.New(g.Home(0)).Status(t.Context()))
}

// The fake former server behaves as a real one does after its node has unlocked the home, and before it
// closes.
func TestNextServerWaitsForOneWhoseNodeHasStopped(t *testing.T) {
	g := nodetest.New(t, 1)
	listener := must(listen(g.Home(0)))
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
	must(client.New(g.Home(0)).Status(t.Context()))
}

func TestRefusedNetworkLeavesNoSocket(t *testing.T) {
	g := nodetest.New(t, 1)
	for says, network := range map[string]Network{
		"or PlainHTTP":     {Addr: "0.0.0.0:0"},
		"not HOST:PORT":    {},
		"is not an origin": {Addr: "127.0.0.1:0", Origins: []string{"example.org"}},
		"needs both":       {Addr: "127.0.0.1:0", CertFile: "cert.pem"},
	} {
		if _, err := Serve(g.Node(0), WithNetwork(network)); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%+v gave %v", network, err)
		}
		wantNoSocket(t, g.Home(0))
	}
	if _, err := Serve(nil); err == nil {
		t.Error("no node was served")
	}
}

func TestSocket(t *testing.T) {
	n := stuckNode(t)
	for name, folder := range map[string]string{"short": "h", "long": strings.Repeat("h", 200), "at sign": "@h"} {
		t.Run(name, func(t *testing.T) {
			t.Chdir(t.TempDir())
			ctx, c, path := testContext(t), client.New(folder), filepath.Join(folder, home.SocketFile)
			wantNotRunning := func(when string) {
				if err := c.Ping(ctx); !errors.Is(err, api.ErrNotRunning) {
					t.Errorf("%s: got %v", when, err)
				}
			}
			wantNotRunning("no home")
			must(0, os.Mkdir(folder, 0o777))
			must(listen(folder)).UnixListener.Close() // leaves the file, as a kill does
			wantNotRunning("stale socket")

			s := must(standBy(folder))
			s.SetNode(n)
			if mode := must(os.Stat(path)).Mode(); mode.Perm() != 0o600 && runtime.GOOS != "windows" {
				t.Errorf("the socket's mode is %v", mode)
			}
			if _, err := standBy(folder); err == nil {
				t.Error("a second server took over a live socket")
			}
			must(c.Status(ctx))
			s.Close()
			if err := home.CreateFile(path, []byte("mine"), 0o600); err != nil {
				t.Fatalf("the socket outlived its server: %v", err)
			}
			if _, err := standBy(folder); err == nil || string(must(os.ReadFile(path))) != "mine" {
				t.Errorf("a file in the socket's place gave %v", err)
			}
		})
	}
}
