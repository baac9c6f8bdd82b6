package node_test

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func copyOfHome(t *testing.T, dir string) string {
	t.Helper()
	copied := t.TempDir()
	noError(t, os.CopyFS(copied, os.DirFS(dir)))
	for _, secret := range []string{home.IdentityFile, home.ShareFile} {
		noError(t, os.Chmod(filepath.Join(copied, secret), 0o600))
	}
	return copied
}

func replaceData(t *testing.T, dir, from string) {
	t.Helper()
	data := filepath.Join(dir, home.DataDir)
	noError(t, os.RemoveAll(data))
	noError(t, os.CopyFS(data, os.DirFS(filepath.Join(from, home.DataDir))))
}

// contentsOf returns the content of every file in dir, by path. It leaves out the address book, which is only
// a cache.
func contentsOf(t *testing.T, dir string) map[string]string {
	t.Helper()
	contents := map[string]string{}
	noError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || entry.Name() == "addresses" {
			return err
		}
		data, err := os.ReadFile(path)
		contents[path] = string(data)
		return err
	}))
	return contents
}

func openHome(t *testing.T, dir string, opts ...node.Option) *node.Node {
	t.Helper()
	n, err := node.Open(t.Context(), dir, opts...)
	noError(t, err)
	t.Cleanup(func() { _ = n.Close() }) // a node that has failed returns that failure again
	return n
}

func requireRefusal(t *testing.T, dir, phrase string) error {
	t.Helper()
	before := contentsOf(t, dir)
	n, err := node.Open(t.Context(), dir)
	if err == nil {
		t.Fatalf("it opened, and closed with %v", n.Close())
	}
	if !strings.Contains(err.Error(), phrase) || !maps.Equal(before, contentsOf(t, dir)) {
		t.Errorf("want %q and no file changed, got: %v", phrase, err)
	}
	return err
}

func exported(t *testing.T, dir string) ([]node.Message, error) {
	return testgroup.Collect(node.History(t.Context(), dir, 0))
}

// sendToAll makes member 0 publish the group's index-th message, and waits until every member has read all of
// member 0's log.
func sendToAll(t *testing.T, g *nodetest.Group, index int, text string) {
	t.Helper()
	send(t, g.Node(0), text)
	for i := range 4 {
		g.Await(i, index)
	}
	waitFor(t, "all have its log", func() bool { return g.Node(0).LogKept() == 0 })
}

func TestStaleCopyStopsAndTheOthersCarryOn(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"restored", "wiped", "twin"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			g := nodetest.New(t, 4)
			sendToAll(t, g, 1, "before")
			g.Stop(0)
			stale, kept := copyOfHome(t, g.Home(0)), []string{"before"}
			g.Start(0)
			sendToAll(t, g, 2, "after")
			if kind != "twin" {
				g.Stop(0)
			}
			if kind == "wiped" {
				kept = nil
				noError(t, errors.Join(os.RemoveAll(filepath.Join(stale, home.DataDir)), os.Remove(filepath.Join(stale, "started.toml"))))
			}

			n := openHome(t, stale, node.WithPeers(slices.Concat(g.Node(1).Addrs(), g.Node(2).Addrs(), g.Node(3).Addrs())...))
			if kind == "twin" {
				// Peers keep reading from the original node while their streams to it are open, so close its
				// connections.
				waitFor(t, "the twin has connected", func() bool { return len(n.OwnHost().Network().Peers()) == 3 || n.Err() != nil })
				for _, conn := range g.Node(0).OwnHost().Network().Conns() {
					noError(t, conn.Close())
				}
			}
			if _, err := n.Publish(t.Context(), []byte("contradiction")); !errors.Is(err, node.ErrForked) || !strings.Contains(err.Error(), "backup") {
				t.Fatalf("got %v", err)
			}
			// No peer is in reach now, so only the home's retired.toml can stop the stale copy.
			if err := requireRefusal(t, stale, "retired.toml"); !errors.Is(err, node.ErrForked) {
				t.Errorf("got %v", err)
			}
			if got, err := exported(t, stale); err != nil || !slices.Equal(textsOf(got), kept) {
				t.Errorf("exported %q: %v", textsOf(got), err)
			}

			send(t, g.Node(1), "without it")
			g.Await(2, 3)
			if kind != "twin" {
				g.Start(0)
			}
			sendToAll(t, g, 4, "the current copy is as good as ever")
			for i := range 4 {
				requireNoFaults(t, g.Node(i))
			}
		})
	}
}

func TestHomeIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	g, other := nodetest.New(t, 2), nodetest.New(t, 1)
	send(t, g.Node(0), "kept")
	g.Await(0, 1)
	g.Stop(0)
	g.Stop(1)
	other.Stop(0)

	dir := copyOfHome(t, g.Home(0))
	noError(t, os.RemoveAll(filepath.Join(dir, home.DataDir)))
	_ = requireRefusal(t, dir, "is missing; put the current one back")
	replaceData(t, dir, g.Home(1))
	_ = requireRefusal(t, dir, "belongs to another member")
	replaceData(t, dir, other.Home(0))
	_ = requireRefusal(t, dir, "belongs to another group")
	replaceData(t, dir, g.Home(0))

	for _, name := range []string{
		home.IdentityFile, home.ShareFile, home.GroupFile, home.CertificateFile, home.ConfigFile, "started.toml", "data/store.toml",
	} {
		path := filepath.Join(dir, name)
		text, err := os.ReadFile(path)
		noError(t, err)
		noError(t, os.WriteFile(path, []byte(strings.Replace(string(text), "version = ", "version = 9", 1)), 0o600))
		_ = requireRefusal(t, dir, "newer release")
		noError(t, os.WriteFile(path, text, 0o600))
	}
	if n := openHome(t, dir); n.Delivered() != 1 {
		t.Errorf("with all put back it has %d messages", n.Delivered())
	}
}
