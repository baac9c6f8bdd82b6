package osfile

import (
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"
)

// IsSurelyAt reports whether path leads to the given file, which has at least size bytes.
// After false, ask [os.Stat]. That also reads the file's times, which since Linux 6.13 makes
// the next write stamp a finer one, at the cost of a journal entry.
func IsSurelyAt(path string, file fs.FileInfo, size int64) bool {
	const wanted = unix.STATX_INO | unix.STATX_SIZE
	var found unix.Statx_t
	known, ok := file.Sys().(*syscall.Stat_t)
	return ok && unix.Statx(unix.AT_FDCWD, path, 0, wanted, &found) == nil && found.Mask&wanted == wanted &&
		unix.Mkdev(found.Dev_major, found.Dev_minor) == uint64(known.Dev) && //nolint:unconvert // it is narrower on MIPS
		found.Ino == known.Ino && found.Size >= uint64(size)
}
