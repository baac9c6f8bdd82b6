package osfile

import (
	"io/fs"
	"os"
)

// On Windows a new file inherits its permissions from its folder, so nothing here sets an owner.

const openPlainDir = os.O_RDONLY

func ownerIDs(fs.FileInfo) (uid, gid int, known bool) { return 0, 0, false }

func chown(uintptr, int, int) {}

// MakePrivate does nothing on Windows.
func MakePrivate(uintptr) {}
