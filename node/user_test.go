//go:build unix

package node_test

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/bcrb-net/bcrb/node"
)

const nobody = 65534

// inOwnProcess is for tests that change the state of the whole process. In the parent, it runs the test in a
// child process and returns false. In that child it returns true.
func inOwnProcess(t *testing.T) bool {
	if os.Getenv(childEnv) != "" {
		return true
	}
	t.Parallel()
	if out, err := asChild(t, "alone").CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
	return false
}

// dropRoot gives up root's rights until the test ends, so that file modes take effect.
func dropRoot(t *testing.T) {
	if os.Geteuid() == 0 {
		noError(t, syscall.Seteuid(nobody))
		t.Cleanup(func() { noError(t, syscall.Seteuid(0)) })
	}
}

func TestWhatRootMakesIsTheOwners(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	t.Parallel()
	for _, folderToo := range []bool{true, false} { // the folder of a mounted volume may belong to root
		dir := soloHome(t)
		eachEntry(t, dir, func(path string, _ fs.FileInfo) {
			if path != dir || folderToo {
				noError(t, os.Chown(path, nobody, nobody))
			}
		})
		for range 2 {
			n := runAndFill(t, dir)
			next, err := n.Successor(nil)
			noError(t, err)
			noError(t, errors.Join(n.Approve(t.Context(), next), n.AwaitChange(t.Context(), next), n.Close()))
		}
		matches(t, dir, "chain/0-*.json")
		eachEntry(t, dir, func(path string, info fs.FileInfo) {
			if stat := info.Sys().(*syscall.Stat_t); path != dir && (stat.Uid != nobody || stat.Gid != nobody) {
				t.Errorf("%s belongs to %d:%d", path, stat.Uid, stat.Gid)
			}
		})
	}
}

func TestHistoryWritesNothing(t *testing.T) {
	if !inOwnProcess(t) {
		return
	}
	dropRoot(t)
	fresh, used, bare := soloHome(t), usedHome(t), usedHome(t)
	noError(t, errors.Join(os.Remove(bare+"/node.lock"), os.Remove(bare+"/data/db/LOCK")))
	for dir, want := range map[string]int{fresh: 0, used: 4, bare: 4} {
		before := contentsOf(t, dir)
		for _, keep := range []fs.FileMode{0o700, 0o500} {
			eachEntry(t, dir, func(path string, info fs.FileInfo) { noError(t, os.Chmod(path, info.Mode()&keep)) })
			if got, err := exported(t, dir); err != nil || len(got) != want || !maps.Equal(before, contentsOf(t, dir)) {
				t.Errorf("with modes up to %o it got %d of %d messages, or changed a file: %v", keep, len(got), want, err)
			}
		}
		eachEntry(t, dir, func(path string, _ fs.FileInfo) { noError(t, os.Chmod(path, 0o700)) })
	}
}

// firstFailure opens a home and reads all of its history.
func firstFailure(t *testing.T, dir string) error {
	n, err := node.Open(t.Context(), dir)
	if err != nil {
		return err
	}
	defer n.Close()
	for m, err := range n.Messages(t.Context(), 0) {
		if err != nil {
			return awaitStop(t, n)
		}
		if m.Index == n.Delivered() {
			break
		}
	}
	return nil
}

func TestModesAreReportedAsSuch(t *testing.T) {
	if !inOwnProcess(t) {
		return
	}
	dropRoot(t)
	used := usedHome(t)
	for mode, patterns := range map[fs.FileMode][]string{
		0o500: {"node.lock", "data/witness", "data/db", "data/db/LOCK"},
		0: {
			".", "identity.key", "share.key", "group.toml", "config.toml", "started.toml", "node.lock", "data", "data/store.toml",
			"data/db", "data/db/*.log", "data/db/*.sst", "data/db/MANIFEST-*", "data/db/OPTIONS-*", "data/batches", "data/batches/*.seg",
		},
	} {
		for _, pattern := range patterns {
			dir := copyOfHome(t, used)
			paths := matches(t, dir, pattern)
			for _, path := range paths {
				noError(t, os.Chmod(path, mode))
			}
			err := firstFailure(t, dir)
			if !errors.Is(err, fs.ErrPermission) || !strings.Contains(err.Error(), "has mode 0") ||
				strings.Contains(err.Error(), "disk failed") || strings.Contains(err.Error(), "\n") {
				t.Errorf("%s with mode %o: %v", pattern, mode, err)
			}
			noError(t, os.Chmod(paths[0], 0o700))
		}
	}
}

func TestOwnerIsReportedAsSuch(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("needs root")
	}
	if !inOwnProcess(t) {
		return
	}
	dropRoot(t)
	dir := usedHome(t)
	lock := filepath.Join(dir, "node.lock")
	noError(t, errors.Join(syscall.Seteuid(0), os.Chown(lock, 0, 0), syscall.Seteuid(nobody)))
	requireOneLine(t, firstFailure(t, dir), lock+" is owned by root")
}

func TestNodeOutlastsALackOfDescriptors(t *testing.T) {
	if !inOwnProcess(t) {
		return
	}
	n := openHome(t, usedHome(t))
	var limit syscall.Rlimit
	noError(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	noError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 3, Max: limit.Max}))
	published := make(chan error)
	go func() {
		_, err := n.Publish(t.Context(), []byte(segmentText)) // this message needs a new segment file
		published <- err
	}()
	var err error
	for _, err = range n.Messages(t.Context(), 2) {
		break
	}
	noError(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
	requireOneLine(t, err, "short of descriptors")
	noError(t, <-published)
	for m, err := range n.Messages(t.Context(), 0) {
		if noError(t, err); m.Index == 5 {
			break
		}
	}
	noError(t, n.Close())
}
