package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// The folders inside a store's folder.
const (
	databaseDir = "db"
	segmentDir  = "batches"
)

func foldersOf(dir string) []string {
	return []string{dir, filepath.Join(dir, databaseDir), filepath.Join(dir, segmentDir)}
}

func isMissing(err error) bool { return errors.Is(err, fs.ErrNotExist) }

// checkLinks reports any broken symbolic link in the store's folders. It runs before anything else, because a
// broken link would otherwise look like damage, or like a store or file that was never created.
func checkLinks(dir string) error {
	for _, folder := range foldersOf(dir) {
		entries, err := os.ReadDir(folder)
		if err := osfile.Explain(err); err != nil && !isMissing(err) {
			return err
		}
		for _, entry := range entries {
			if entry.Type() != fs.ModeSymlink {
				continue
			}
			if err := osfile.CheckLinks(filepath.Join(folder, entry.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

// lockFolders creates a store's folders if necessary, and locks them. The lock on the home is not enough,
// because two homes can share a store, or part of one, through symbolic or hard links. For a read-only store,
// it creates and changes nothing.
func lockFolders(opts Options, locks *osfile.Locks) error {
	for _, folder := range foldersOf(opts.Dir) {
		if !opts.ReadOnly {
			if err := makeFolder(folder, opts.Owner); err != nil {
				return err
			}
		}
		if err := locks.Dir(folder); err != nil && !isMissing(err) {
			return err
		}
	}
	// Lock two files as well. LOCK is the file that Pebble would lock, but someone may take it for a leftover
	// and delete it. The lock on the witness file still holds then.
	for _, name := range []string{filepath.Join(databaseDir, "LOCK"), witnessFile} {
		if err := locks.File(filepath.Join(opts.Dir, name)); err != nil {
			return err
		}
	}
	if !opts.ReadOnly {
		makePrivate(opts.Dir, opts.Owner)
	}
	return nil
}

func makeFolder(path string, owner osfile.Owner) error {
	err := owner.Mkdir(path)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncDir(vfs.Default, filepath.Dir(path))
}

// makePrivate takes away other users' access to the store, because the database holds the key to every message.
// If the data folder belongs to another user, as a mounted volume may, its mode is left alone: that mode may be
// what lets the node in. It is enough to make the folders inside the data folder private.
func makePrivate(dir string, owner osfile.Owner) {
	witness := filepath.Join(dir, witnessFile) // its redo record holds keys too, and it lies in no inner folder
	if info, err := os.Stat(witness); err == nil && owner.Has(info) {
		_ = restrictMode(witness, info)
	}
	for _, folder := range foldersOf(dir) {
		info, err := os.Stat(folder)
		if err != nil {
			continue // opening the store will report the error
		}
		if owner.Has(info) || folder != dir && !isLink(folder) {
			err = restrictMode(folder, info)
		}
		if folder == dir {
			continue
		}
		if err != nil && info.Mode()&0o007 != 0 {
			log.Warnw("other users may be able to read the messages; close this folder to them", "folder", folder, "err", err.Error())
		}
		entries, _ := os.ReadDir(folder) // best effort: the folder's mode is what protects the files
		for _, entry := range entries {
			if info, err := entry.Info(); err == nil && info.Mode().IsRegular() && owner.Has(info) {
				_ = restrictMode(filepath.Join(folder, entry.Name()), info)
			}
		}
	}
}

func isLink(path string) bool {
	_, err := os.Readlink(path)
	return err == nil
}

func restrictMode(path string, info fs.FileInfo) error {
	if info.Mode()&0o077 == 0 {
		return nil
	}
	return os.Chmod(path, info.Mode()&^0o077)
}

// lockAndTrack locks the store's folders on the real disk, and returns the file system to use for them.
// Unless the store is read-only, that file system also detects files that someone else deletes or replaces.
func (s *Store) lockAndTrack() (vfs.FS, error) {
	s.locks = osfile.Locks{Shared: s.opts.ReadOnly, Owner: s.opts.Owner}
	err := lockFolders(s.opts, &s.locks)
	if errors.Is(err, osfile.ErrLocked) {
		return nil, fmt.Errorf("it is %w by another node; stop that one, and give each home a data folder of its own", ErrInUse)
	} else if err != nil {
		return nil, err
	}
	if s.opts.ReadOnly {
		return noLockFS{s.opts.FS}, nil
	}
	if s.tracker, err = newFileTracker(s.opts.Dir); err != nil {
		return nil, err
	}
	return trackedFS{noLockFS{s.opts.FS}, s.tracker, s.opts.Owner}, nil
}

// A noLockFS ignores Pebble's request for a lock, because taking that lock would write to the disk. The store
// takes its own locks instead.
type noLockFS struct{ vfs.FS }

func (noLockFS) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }
