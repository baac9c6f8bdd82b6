//go:build unix

package store

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

func openOnDisk(t *testing.T, retain int64) *Store {
	opts := testOptions(t, nil)
	opts.Dir, opts.Retain = filepath.Join(t.TempDir(), "data"), retain
	return mustOpen(t, opts)
}

func TestNoCommitToAFileThatWasTakenAway(t *testing.T) {
	t.Parallel()
	empty := func(path string) error { return os.Truncate(path, 0) }
	for how, take := range map[string]func(string) error{"deleted": os.Remove, "emptied": empty} {
		for _, pattern := range []string{"db/*.log", "batches/*.seg"} {
			s := openOnDisk(t, 0)
			mustAdvance(t, s, 4)
			paths, err := filepath.Glob(filepath.Join(s.opts.Dir, pattern))
			check(t, errors.Join(err, take(paths[0])))
			if err := step(5).commit(s); !errors.Is(err, ErrDisplaced) || lastStep(s) != 4 {
				t.Errorf("with %s %s, a commit gave %v", pattern, how, err)
			}
		}
	}
}

func TestNoCommitToALogThatAnOlderCopyOverwrote(t *testing.T) {
	t.Parallel()
	s := openOnDisk(t, 0)
	mustAdvance(t, s, 4)
	paths, err := filepath.Glob(filepath.Join(s.opts.Dir, "db/*.log"))
	check(t, err)
	older, err := os.ReadFile(paths[0])
	check(t, errors.Join(err, latest(s).Commit(Write{}), os.WriteFile(paths[0], older, 0o600)))
	if err := latest(s).Commit(Write{}); !errors.Is(err, ErrDisplaced) {
		t.Errorf("a commit gave %v", err)
	}
}

func TestSyncOfADeletedFileDoesNotCount(t *testing.T) {
	t.Parallel()
	s := openOnDisk(t, 0)
	path := s.segments.path(1)
	file, err := s.disk.Create(path, vfs.WriteCategoryUnspecified)
	check(t, err)
	defer file.Close()
	_, err = file.Write([]byte("lost"))
	check(t, errors.Join(err, os.Remove(path)))
	if err := file.SyncData(); !errors.Is(err, ErrDisplaced) {
		t.Errorf("the sync gave %v", err)
	}
}

func TestOnlyTheStoresOwnFilesAreMissed(t *testing.T) {
	t.Parallel()
	s := openOnDisk(t, 0)
	mustAdvance(t, s, 4)
	check(t, s.db.Flush())
	check(t, s.Close())
	strangers := []string{"node.log", "2030.log", "db/MANIFEST-000001.bak", "db/marker.txt", "batches/old.seg"}
	for _, name := range strangers {
		check(t, os.WriteFile(filepath.Join(s.opts.Dir, name), nil, 0o600))
	}
	p, err := newFileTracker(s.opts.Dir)
	check(t, err)
	for _, name := range strangers {
		check(t, os.Remove(filepath.Join(s.opts.Dir, name)))
	}
	check(t, p.check(nil))

	for _, pattern := range []string{labelFile, "db/*.log", "db/*.sst", "db/MANIFEST-*", "db/marker.manifest.*", "db/marker.format-*", "batches/*.seg"} {
		paths, err := filepath.Glob(filepath.Join(s.opts.Dir, pattern))
		check(t, errors.Join(err, os.Rename(paths[0], paths[0]+"~")))
		if err := p.check(nil); !errors.Is(err, ErrDisplaced) {
			t.Errorf("without %s, the check gave %v", paths[0], err)
		}
		check(t, os.Rename(paths[0]+"~", paths[0]))
	}
}

// Pruning, flushes and compactions make, reuse and remove files all the time.
func TestOwnChangesAreNotTakenForLosses(t *testing.T) {
	t.Parallel()
	s := openOnDisk(t, 256<<10)
	ended := inBackground(func() error {
		_, err := advance(s, 400)
		return err
	})
	for len(ended) == 0 && !t.Failed() {
		if err := s.tracker.check(nil); err != nil {
			t.Error(err)
		}
	}
	check(t, errors.Join(<-ended, verify(s), s.Close()))
}
