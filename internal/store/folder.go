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

// The folders within a store's.
const (
	databaseDir = "db"
	segmentDir  = "batches"
)

func foldersOf(dir string) []string {
	return []string{dir, filepath.Join(dir, databaseDir), filepath.Join(dir, segmentDir)}
}

func isMissing(err error) bool { return errors.Is(err, fs.ErrNotExist) }

// checkLinks comes first, as a link that leads nowhere would pass for a store or a
// file that was never made, or for damage.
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

// lockFolders makes a store's folders where needed, and locks them. The home's lock
// is not enough, as two homes can share a store or a part of one, through links of
// either kind. A reader makes and changes nothing.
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
	// The first is the one that Pebble would lock. The second looks less like litter.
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

// makePrivate shuts other users out, for the database holds the key to every message.
// A data folder that is someone else's, such as a volume, is left as it is: its
// mode may be what lets the node in, and the folders within it suffice.
func makePrivate(dir string, owner osfile.Owner) {
	for _, folder := range foldersOf(dir) {
		info, err := os.Stat(folder)
		if err != nil {
			continue // opening will report it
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
		entries, _ := os.ReadDir(folder) // the folder's mode is what counts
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

// lockAndTrack returns the real disk, with the store's place on it locked and watched.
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

// A noLockFS needs no lock of Pebble's, which would write to the disk to take one.
type noLockFS struct{ vfs.FS }

func (noLockFS) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }
