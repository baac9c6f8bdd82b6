package osfile

import (
	"io/fs"
	"os"
)

// An Owner is the user on whose behalf root is acting. If root created files for itself in that user's
// folder, the user could no longer open them, so root gives them to the Owner. The zero Owner stands for the
// process's own user, and changes no ownership.
type Owner struct{ uid, gid int }

// OwnerOf returns the owner of a file if the process runs as root. Otherwise it returns the zero Owner.
func OwnerOf(info fs.FileInfo) Owner {
	uid, gid, known := ownerIDs(info)
	if !known || uid == 0 || os.Geteuid() != 0 {
		return Owner{}
	}
	return Owner{uid, gid}
}

// Has reports whether a file belongs to o.
func (o Owner) Has(info fs.FileInfo) bool {
	uid, _, known := ownerIDs(info)
	if o == (Owner{}) {
		return known && uid == os.Geteuid()
	}
	return uid == o.uid
}

// Give makes o the owner of a file that the caller has just created. It takes a descriptor and not a path,
// because the owner could replace the path with a link to any other file. If the system refuses, as in some
// containers, the file stays root's and root can still use it.
func (o Owner) Give(fd uintptr) {
	if o != (Owner{}) {
		chown(fd, o.uid, o.gid)
	}
}

// Mkdir creates a folder that belongs to o, and that no other user can access.
func (o Owner) Mkdir(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil || o == (Owner{}) {
		return err
	}
	dir, err := os.OpenFile(path, openPlainDir, 0)
	if err != nil {
		return err
	}
	o.Give(dir.Fd())
	return dir.Close()
}
