package home

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// WriteFile replaces the file at path. A crash leaves either the old content or the new. Once WriteFile has
// returned nil, the new content is durable. Missing folders are created, with access for the owner only. A
// file that root writes in another user's home is given to that user.
//
// If path is a link or a mount point, it stays, and the file behind it gets the content. If that file cannot
// be written, the error is [ErrReadOnly]. After a crash, a mount point may have its new content only once
// [Recover] has run.
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	target, err := targetOf(path)
	if err != nil {
		return err
	}
	// Readers prefer a pending copy to the file itself. So if a pending copy exists, only overwrite can
	// replace the content atomically.
	_, noPending := os.Lstat(pendingOf(path))
	if noPending != nil || !exists(target) {
		err := write(target, data, perm, OwnerOf(filepath.Dir(path)), os.Rename)
		if err == nil {
			return Remove(pendingOf(path))
		} else if !needsOverwrite(err, path, target) {
			return err
		}
	}
	return overwrite(path, target, data, perm)
}

// CreateFile is like [WriteFile], but fails with [fs.ErrExist] if path exists.
func CreateFile(path string, data []byte, perm fs.FileMode) error {
	return write(path, data, perm, OwnerOf(filepath.Dir(path)), renameNew)
}

// renameNew renames temp to path, but fails if path exists.
func renameNew(temp, path string) error {
	err := os.Link(temp, path)
	if err == nil {
		return os.Remove(temp)
	}
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return cmp.Or(err, fs.ErrExist)
	}
	// Some file systems, such as FAT, have no hard links. There we fall back on a rename, which can overwrite
	// only a file that was created since the check above.
	return os.Rename(temp, path)
}

func write(path string, data []byte, perm fs.FileMode, owner osfile.Owner, install func(temp, path string) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("write %s: %w", path, osfile.Explain(err))
		}
	}()
	dir := filepath.Dir(path)
	if err := makeDir(dir, osfile.Owner{}); err != nil {
		return err
	}
	f, err := createBeside(path)
	if err != nil {
		return err
	}
	owner.Give(f.Fd())
	_, err = f.Write(data)
	err = cmp.Or(err, f.Chmod(perm), osfile.Sync(f), f.Close())
	if err == nil {
		err = install(f.Name(), path)
	}
	if err != nil {
		os.Remove(f.Name())
		return err
	}
	return syncDir(dir)
}

func createBeside(path string) (*os.File, error) {
	return os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
}

// Remove durably removes a file, or a folder with everything in it. A missing path is not an error.
func Remove(path string) error {
	if !exists(path) {
		return nil
	}
	if err := os.RemoveAll(path); err != nil {
		return osfile.Explain(err)
	}
	return syncDir(filepath.Dir(path))
}

// move is a durable rename.
func move(from, to string) error {
	if err := rename(from, to); err != nil {
		return err
	}
	return cmp.Or(syncDir(filepath.Dir(to)), syncDir(filepath.Dir(from)))
}

func rename(from, to string) error { return osfile.Explain(os.Rename(from, to)) }

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// makeDir is os.MkdirAll with each new folder synced into its parent.
func makeDir(dir string, owner osfile.Owner) error {
	parent := filepath.Dir(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeDir(parent, owner); err != nil {
		return err
	}
	if err := owner.Mkdir(dir); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent)
}

func syncDir(dir string) error {
	if runtime.GOOS == "windows" {
		return nil // Windows cannot sync a folder
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return cmp.Or(osfile.Sync(f), f.Close())
}
