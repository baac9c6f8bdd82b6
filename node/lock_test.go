//go:build unix

package node_test

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

func hardLinkedCopy(t *testing.T, dir string) string {
	copied := t.TempDir()
	eachEntry(t, dir, func(path string, info fs.FileInfo) {
		twin := copied + strings.TrimPrefix(path, dir)
		if info.IsDir() {
			noError(t, os.MkdirAll(twin, 0o700))
		} else {
			noError(t, os.Link(path, twin))
		}
	})
	return copied
}

func TestNoSecondNameGetsPastTheLock(t *testing.T) {
	t.Parallel()
	without := func(dir string, names ...string) string {
		for _, name := range names {
			noError(t, os.RemoveAll(filepath.Join(dir, name)))
		}
		return dir
	}
	sharing := func(dir, name string) string {
		second := without(copyOfHome(t, dir), name)
		noError(t, os.Symlink(filepath.Join(dir, name), filepath.Join(second, name)))
		return second
	}
	for name, secondName := range map[string]func(dir string) string{
		"the same":                     func(dir string) string { return dir },
		"a link":                       func(dir string) string { return sharing(dir, "") },
		"lock files deleted":           func(dir string) string { return without(dir, "node.lock", "data/db/LOCK", "data/witness") },
		"hard links":                   func(dir string) string { return hardLinkedCopy(t, dir) },
		"hard links but no lock files": func(dir string) string { return without(hardLinkedCopy(t, dir), "node.lock", "data/db/LOCK") },
		"a link to data":               func(dir string) string { return sharing(dir, "data") },
		"a link to the database":       func(dir string) string { return sharing(dir, "data/db") },
		"a link to the segments":       func(dir string) string { return sharing(dir, "data/batches") },
	} {
		t.Run(name, func(t *testing.T) {
			dir := soloHome(t)
			n := runAndFill(t, dir)
			copyOfHome(t, dir) // copying opens and closes every file, which must not release the lock
			second := secondName(dir)
			_, err := node.Open(t.Context(), second)
			requireOneLine(t, err, "in use by another node")
			_, err = exported(t, second)
			requireOneLine(t, err, "in use by another node")
			requireInUse(t, dir, true)
			noError(t, n.AwaitDelivery(t.Context(), send(t, n, "unharmed")))
			noError(t, n.Close())
			requireInUse(t, dir, false)
			noError(t, openHome(t, dir).Close())
		})
	}
}

func requireInUse(t *testing.T, dir string, want bool) {
	t.Helper()
	if got, err := home.InUse(dir); err != nil || got != want {
		t.Errorf("InUse gave %v, %v", got, err)
	}
}

// asChild runs the calling test again in a new process, with a value in childEnv.
func asChild(t *testing.T, value string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), childEnv+"="+value)
	return cmd
}

const childEnv = "BCRB_TEST_CHILD"

// The first release locked node.lock and data/db/LOCK in the way that Pebble does.
func TestLockHoldsAgainstTheFirstReleaseBothWays(t *testing.T) {
	if path := os.Getenv(childEnv); path != "" {
		_, err := vfs.Default.Lock(path)
		noError(t, err)
		_, _ = os.Stdout.WriteString("+")
		_, _ = os.Stdin.Read(make([]byte, 1))
		return
	}
	t.Parallel()
	for _, name := range []string{"node.lock", "data/db/LOCK"} {
		dir := soloHome(t)
		path := filepath.Join(dir, name)
		n := openHome(t, dir)
		copyOfHome(t, dir)
		if out, err := asChild(t, path).Output(); err == nil || !strings.Contains(string(out), "temporarily unavailable") {
			t.Errorf("beside a node, locking %s gave %v: %s", name, err, out)
		}
		noError(t, n.Close())

		release := asChild(t, path)
		in, inErr := release.StdinPipe()
		out, outErr := release.StdoutPipe()
		noError(t, errors.Join(inErr, outErr, release.Start()))
		_, err := out.Read(make([]byte, 1))
		noError(t, err)
		_, err = node.Open(t.Context(), dir)
		requireOneLine(t, err, "in use by another node")
		requireInUse(t, dir, name == "node.lock")
		noError(t, errors.Join(in.Close(), release.Wait()))
	}
}

func TestProbeIsNeverInTheWay(t *testing.T) {
	t.Parallel()
	dir := soloHome(t)
	requireInUse(t, dir, false)
	if _, err := os.Lstat(filepath.Join(dir, "node.lock")); err == nil {
		t.Error("the probe made a lock file")
	}
	probed := make(chan struct{})
	go func() {
		defer close(probed)
		for range 3000 {
			if _, err := home.InUse(dir); err != nil {
				t.Error(err)
			}
		}
	}()
	defer func() { <-probed }()
	for range 3000 {
		lock, err := home.Lock(dir)
		noError(t, err)
		noError(t, lock.Close())
	}
}

func TestCallerMayHoldTheLock(t *testing.T) {
	t.Parallel()
	dir := soloHome(t)
	lock, err := node.LockHome(dir)
	noError(t, err)
	for range 2 {
		n, err := lock.Open(t.Context())
		noError(t, err)
		_, err = lock.Open(t.Context())
		requireOneLine(t, err, "close that node first")
		requireOneLine(t, lock.Close(), "close that node first")
		noError(t, n.Close())
		requireInUse(t, dir, true)
	}
	noError(t, errors.Join(lock.Close(), lock.Close()))
	requireInUse(t, dir, false)
	_, err = lock.Open(t.Context())
	requireOneLine(t, err, "is closed")
}

func TestReadersShareAHomeAndKeepNodesOut(t *testing.T) {
	t.Parallel()
	dir := usedHome(t)
	for _, err := range node.History(t.Context(), dir, 4) {
		noError(t, err)
		if got, err := exported(t, dir); err != nil || len(got) != 4 {
			t.Errorf("a second reader got %d messages: %v", len(got), err)
		}
		requireInUse(t, dir, false)
		_, err = node.Open(t.Context(), dir)
		requireOneLine(t, err, "by an export")
	}
}
