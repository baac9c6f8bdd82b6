package home

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/files"
)

// OwnerOf returns who is to have what root makes in a home: the owner of its
// identity, who is the one that can run it, or else the owner of the folder.
func OwnerOf(dir string) files.Owner {
	folder, err := os.Stat(dir)
	if err != nil {
		return files.Owner{}
	}
	identity, err := os.Stat(filepath.Join(dir, IdentityFile))
	// In a folder like /tmp, anyone could have left a file of that name.
	if err == nil && folder.Mode()&fs.ModeSticky == 0 && files.OwnerOf(identity) != (files.Owner{}) {
		return files.OwnerOf(identity)
	}
	return files.OwnerOf(folder)
}
