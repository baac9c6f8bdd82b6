package home

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// A fileManager turns files of a home into links or mount points, as a platform would. It returns the folder
// that holds the real files.
type fileManager func(t *testing.T, dir string, names ...string) (folder string)

func mounted(readOnly bool) fileManager {
	return func(t *testing.T, dir string, names ...string) string {
		folder := t.TempDir()
		for _, name := range names {
			put(t, folder, name, get(dir, name))
			storetest.Mount(t, filepath.Join(folder, name), filepath.Join(dir, name), readOnly)
		}
		return folder
	}
}

func linkedToMounts(t *testing.T, dir string, names ...string) string {
	return mounted(false)(t, linked(t, dir, names...), names...)
}

// linkedToReadOnly links the files into a read-only mount, which is how Kubernetes provides a secret.
func linkedToReadOnly(t *testing.T, dir string, names ...string) string {
	folder := linked(t, dir, names...)
	storetest.Mount(t, folder, folder, true)
	return folder
}

func TestWritesGoThroughMountPoints(t *testing.T) {
	if storetest.InOwnMounts(t) {
		requireWriteThrough(t, mounted(false))
		requireWriteThrough(t, linkedToMounts)
	}
}

func TestReadOnlyFilesAreRefusedOrLeftAlone(t *testing.T) {
	if !storetest.InOwnMounts(t) {
		return
	}
	for _, manage := range []fileManager{mounted(true), linkedToReadOnly} {
		for _, name := range keyFiles {
			dir, next, work := switching(t)
			old := get(dir, name)
			must(AddToken(t.Context(), dir, "first", Read))
			manage(t, dir, name, TokensFile)
			wantError(t, CheckKeyFiles(dir), filepath.Join(dir, name), "read-only", "plain copy")
			wantError(t, errorOf(AddToken(t.Context(), dir, "second", Read)), TokensFile, "read-only")

			// If the member has taken part in the ceremony despite the check, the switch must succeed, with
			// the new file kept inside the home.
			if err := errors.Join(work(dir), Recover(dir), Recover(dir)); err != nil {
				t.Fatal(err)
			}
			if must(ReadKeyring(dir)).Group().ID() != next.ID() || !bytes.Equal(get(dir, name), old) || !isManaged(filepath.Join(dir, name)) {
				t.Errorf("with a read-only %s, the switch is lost or the file replaced", name)
			}
			if len(must(ReadTokens(dir))) != 1 {
				t.Error("a token that was refused is there")
			}
			if _, err := SetAside(dir, true); !errors.Is(err, ErrReadOnly) || exists(filepath.Join(dir, asideFile)) {
				t.Errorf("setting aside gave %v", err)
			}
		}
	}
}

func TestMountPointsAreNeitherMovedNorDeleted(t *testing.T) {
	if !storetest.InOwnMounts(t) {
		return
	}
	dir, _ := usedHome(t)
	put(t, dir, "addresses", nil)
	mounted(false)(t, dir, ShareFile, "addresses")
	before := contents(t, dir)
	wantError(t, errorOf(SetAside(dir, true)), ShareFile, "mount point")
	if err := errors.Join(DropShare(dir), DropAddresses(dir, nil), recoverTo(t, dir, before)); err != nil {
		t.Error(err)
	}
}

func TestAMountedDataFolderIsSetAsideAndPutBack(t *testing.T) {
	if !storetest.InOwnMounts(t) {
		return
	}
	dir, _ := usedHome(t)
	data, volume := filepath.Join(dir, DataDir), t.TempDir()
	if err := os.CopyFS(volume, os.DirFS(data)); err != nil {
		t.Fatal(err)
	}
	storetest.Mount(t, volume, data, false)
	before := contents(t, dir)
	if folder := must(SetAside(dir, true)); StoreDir(folder) != filepath.Join(data, "set-aside-1") {
		t.Errorf("the old store is taken to be in %s", StoreDir(folder))
	}
	if err := errors.Join(undo(dir), recoverTo(t, dir, before)); err != nil {
		t.Error(err)
	}
}
