package osfile

import (
	"io/fs"
	"os"
)

// An Owner is the user for whom root is acting. Whatever root made for itself in that
// user's folder would lock the user out. The zero Owner stands for the process's own
// user, who needs to be given nothing.
type Owner struct{ uid, gid int }

// OwnerOf returns the owner of a file if the process is root's, and else the zero Owner.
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

// Give hands over a file that the caller has just made. It takes a descriptor, as
// the owner could make a name lead anywhere. Where the system refuses, as in some
// containers, the file stays root's and root can still work.
func (o Owner) Give(fd uintptr) {
	if o != (Owner{}) {
		chown(fd, o.uid, o.gid)
	}
}

// Mkdir makes a folder for o alone.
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
