package osfile

import (
	"io/fs"
	"os"
)

// On Windows a new file inherits who may use it from its folder.

const openPlainDir = os.O_RDONLY

func ownerIDs(fs.FileInfo) (uid, gid int, known bool) { return 0, 0, false }

func chown(uintptr, int, int) {}

// MakePrivate closes an open file to other users, if its file system has modes.
func MakePrivate(uintptr) {}
