//go:build unix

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
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

// soloHome returns the home of a group of one, which has never run.
func soloHome(t *testing.T) string {
	t.Helper()
	homes, err := home.Testnet(t.TempDir(), 1, 0)
	noError(t, err)
	return homes[0]
}

// runAndFill opens a home and delivers two messages. The store keeps one in Pebble, and one in a segment
// file.
func runAndFill(t *testing.T, dir string) *node.Node {
	t.Helper()
	n := openHome(t, dir)
	for _, text := range []string{"small", segmentText} {
		noError(t, n.AwaitDelivery(t.Context(), send(t, n, text)))
	}
	return n
}

// usedHome has run twice, so its store has every kind of file.
func usedHome(t *testing.T) string {
	t.Helper()
	dir := soloHome(t)
	for range 2 {
		noError(t, runAndFill(t, dir).Close())
	}
	return dir
}

func matches(t *testing.T, dir, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, pattern))
	if noError(t, err); len(paths) == 0 {
		t.Fatalf("there is no %s", pattern)
	}
	return paths
}

func awaitStop(t *testing.T, n *node.Node) error {
	t.Helper()
	select {
	case <-n.Done():
	case <-time.After(time.Minute):
		t.Fatal("the node runs on")
	}
	return n.Err()
}

// swapForCopy moves path away and leaves a copy of it there.
func swapForCopy(path string) error {
	if err := os.Rename(path, path+".old"); err != nil {
		return err
	}
	if data, err := os.ReadFile(path + ".old"); err == nil {
		return os.WriteFile(path, data, 0o600)
	}
	return os.CopyFS(path, os.DirFS(path+".old"))
}

func TestIdleNodeStopsWhenItsFilesAreTakenAway(t *testing.T) {
	t.Parallel()
	live := []string{".", "data", "data/db", "data/batches", "data/db/*.log", "data/db/MANIFEST-*", "data/batches/*2.seg"}
	all := append([]string{"data/store.toml", "data/db/*.sst", "data/batches/*1.seg"}, live...)
	type victim struct {
		what, path string
		node       *node.Node
	}
	var victims []victim
	for how, c := range map[string]struct {
		patterns []string
		take     func(string) error
	}{
		"deleted": {all, os.RemoveAll},
		"moved":   {live[:5], func(path string) error { return os.Rename(path, path+".old") }},
		"swapped": {live, swapForCopy},
	} {
		for _, pattern := range c.patterns {
			dir := soloHome(t)
			noError(t, runAndFill(t, dir).Close())
			n := runAndFill(t, dir)
			path := slices.Max(matches(t, dir, pattern))
			noError(t, c.take(path))
			victims = append(victims, victim{how + " " + pattern, path, n})
		}
	}
	for _, v := range victims { // each node notices at its next periodic check, so these waits overlap
		t.Run(v.what, func(t *testing.T) {
			err := awaitStop(t, v.node)
			requireOneLine(t, err, "taken away")
			requireOneLine(t, err, v.path)
		})
	}
}

func TestNothingIsConfirmedOnceTheStoreIsSwapped(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"small", segmentText} {
		dir := soloHome(t)
		n, data := openHome(t, dir), filepath.Join(dir, home.DataDir)
		noError(t, swapForCopy(data))
		before := contentsOf(t, data)
		_, err := n.Publish(t.Context(), []byte(text))
		requireOneLine(t, err, "taken away")
		requireOneLine(t, awaitStop(t, n), data+" was")
		if !maps.Equal(before, contentsOf(t, data)) {
			t.Error("it wrote in the folder that was swapped in")
		}

		noError(t, errors.Join(os.RemoveAll(data), os.Rename(data+".old", data)))
		runAndFill(t, dir)
	}
}

func TestNodeKeepsItsHomeWhenTheWorkingDirectoryChanges(t *testing.T) {
	dir, elsewhere := soloHome(t), t.TempDir()
	// From a folder entered through a link, ".." is not where its name suggests.
	link := filepath.Join(t.TempDir(), "link")
	noError(t, os.Symlink(dir, link))
	t.Chdir(link)
	n := openHome(t, filepath.Join("..", filepath.Base(dir)))
	t.Chdir(elsewhere)
	noError(t, n.AwaitDelivery(t.Context(), send(t, n, segmentText)))
	noError(t, n.Close())
	if got, err := exported(t, dir); err != nil || len(got) != 1 || len(contentsOf(t, elsewhere)) != 0 {
		t.Errorf("the home has %d messages: %v", len(got), err)
	}
}

func TestBrokenLinksAreReportedAsSuch(t *testing.T) {
	t.Parallel()
	used := usedHome(t)
	for _, pattern := range []string{
		".", "identity.key", "share.key", "group.toml", "certificate.toml", "config.toml", "started.toml", "node.lock",
		"data", "data/store.toml", "data/witness", "data/db", "data/db/*.log", "data/db/*.sst", "data/batches", "data/batches/*.seg",
	} {
		t.Run(pattern, func(t *testing.T) {
			dir := copyOfHome(t, used)
			path := matches(t, dir, pattern)[0]
			noError(t, errors.Join(os.RemoveAll(path), os.Symlink("/unmounted/disk", path)))
			want := path + " is a link to /unmounted/disk"
			_, err := node.Open(t.Context(), dir)
			requireOneLine(t, err, want)
			if _, err := exported(t, dir); err != nil || strings.HasPrefix(pattern, "data") {
				requireOneLine(t, err, want)
			}
		})
	}
}

func TestStoreIsClosedToOtherUsers(t *testing.T) {
	t.Parallel()
	premade, old := soloHome(t), usedHome(t)
	noError(t, os.MkdirAll(filepath.Join(premade, "data", "db"), 0o700))
	for _, dir := range []string{premade, old} {
		data := filepath.Join(dir, home.DataDir)
		eachEntry(t, data, func(path string, _ fs.FileInfo) { noError(t, os.Chmod(path, 0o755)) })
		noError(t, runAndFill(t, dir).Close())
		eachEntry(t, data, func(path string, info fs.FileInfo) {
			holdsNoSecret := !info.IsDir() && filepath.Dir(path) == data
			if info.Mode()&0o077 != 0 && !holdsNoSecret {
				t.Errorf("%s has mode %v", path, info.Mode())
			}
		})
	}
}

// eachEntry visits dir and all below it.
func eachEntry(t *testing.T, dir string, visit func(path string, info fs.FileInfo)) {
	t.Helper()
	noError(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			visit(path, info)
		}
		return err
	}))
}

func TestErrorsSpeakOfGoAndNotOfTheCommand(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	_, err := node.Open(t.Context(), dir)
	requireOneLine(t, err, "node.Init")
	dir = soloHome(t)
	noError(t, os.Remove(filepath.Join(dir, home.GroupFile)))
	_, err = node.Open(t.Context(), dir)
	requireOneLine(t, err, "node.WithJoin")
}
