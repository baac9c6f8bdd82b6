//go:build unix

package osfile

import (
	"io/fs"
	"syscall"
)

const openPlainDir = syscall.O_RDONLY | syscall.O_DIRECTORY | syscall.O_NOFOLLOW

func ownerIDs(info fs.FileInfo) (uid, gid int, known bool) {
	stat, known := info.Sys().(*syscall.Stat_t)
	if !known {
		return 0, 0, false
	}
	return int(stat.Uid), int(stat.Gid), true
}

func chown(fd uintptr, uid, gid int) { _ = syscall.Fchown(int(fd), uid, gid) }

// MakePrivate denies other users access to an open file, if its file system has modes.
func MakePrivate(fd uintptr) { _ = syscall.Fchmod(int(fd), 0o600) }
