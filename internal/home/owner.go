package home

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// OwnerOf returns who is to have what root makes in a home: the owner of its
// identity, who is the one that can run it, or else the owner of the folder.
func OwnerOf(dir string) osfile.Owner {
	folder, err := os.Stat(filepath.Clean(dir))
	if err != nil {
		return osfile.Owner{}
	}
	identity, err := os.Stat(filepath.Join(dir, IdentityFile))
	// In a folder like /tmp, anyone could have left a file of that name.
	if err == nil && folder.Mode()&fs.ModeSticky == 0 && osfile.OwnerOf(identity) != (osfile.Owner{}) {
		return osfile.OwnerOf(identity)
	}
	return osfile.OwnerOf(folder)
}
