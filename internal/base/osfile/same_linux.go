package osfile

import (
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"
)

// IsSurelyAt is a cheap check that path still leads to the given file, and that the file has at least size
// bytes. False means only that the caller must check with [os.Stat].
//
// os.Stat costs more because it reads the file's times. Since Linux 6.13, that makes the next write record a
// finer timestamp, which takes an entry in the file system's journal.
func IsSurelyAt(path string, file fs.FileInfo, size int64) bool {
	const wanted = unix.STATX_INO | unix.STATX_SIZE
	var found unix.Statx_t
	known, ok := file.Sys().(*syscall.Stat_t)
	return ok && unix.Statx(unix.AT_FDCWD, path, 0, wanted, &found) == nil && found.Mask&wanted == wanted &&
		unix.Mkdev(found.Dev_major, found.Dev_minor) == uint64(known.Dev) && //nolint:unconvert // it is narrower on MIPS
		found.Ino == known.Ino && found.Size >= uint64(size)
}
