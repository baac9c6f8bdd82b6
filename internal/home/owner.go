package home

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// OwnerOf returns the user who should own the files that root creates in a home. That is the owner of the
// identity file, who is the user that can run the node. If that file is missing or is root's, it is the owner
// of the folder.
func OwnerOf(dir string) osfile.Owner {
	folder, err := os.Stat(filepath.Clean(dir))
	if err != nil {
		return osfile.Owner{}
	}
	identity, err := os.Stat(filepath.Join(dir, IdentityFile))
	// Ignore the identity file in a sticky folder such as /tmp, where anyone could have created it.
	if err == nil && folder.Mode()&fs.ModeSticky == 0 && osfile.OwnerOf(identity) != (osfile.Owner{}) {
		return osfile.OwnerOf(identity)
	}
	return osfile.OwnerOf(folder)
}
