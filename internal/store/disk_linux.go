package store

import (
	"io/fs"
	"syscall"
	_ "unsafe" // for go:linkname

	"github.com/cockroachdb/pebble/v2/vfs"
)

// systemFS returns the real file system, with syncs that do not leave a core idle.
//
// During a system call, Go lets the goroutine keep its processor in the hope that the call is short, until a
// monitor thread takes the processor away. A node syncs all the time, so on a machine with few cores it would
// lose much of one core that way. These syncs give up the processor before they begin.
func systemFS() vfs.FS { return yieldingFS{vfs.Default} }

type yieldingFS struct{ vfs.FS }

func (d yieldingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := d.FS.Create(name, category)
	if err != nil {
		return nil, err
	}
	return yieldingFile{file, name}, nil
}

type yieldingFile struct {
	vfs.File
	name string
}

// SyncData uses the raw file descriptor, as Pebble's own SyncData does.
func (f yieldingFile) SyncData() error {
	for {
		switch errno := fdatasync(f.Fd()); errno {
		case 0:
			return nil
		case syscall.EINTR:
		default:
			return &fs.PathError{Op: "sync", Path: f.name, Err: errno}
		}
	}
}

// fdatasync makes the system call, and lets other goroutines use the processor meanwhile. The runtime forbids
// the stack to grow between entersyscallblock and exitsyscall, so the function is marked nosplit.
//
//go:nosplit
//go:norace
func fdatasync(fd uintptr) syscall.Errno {
	entersyscallblock()
	_, _, errno := syscall.RawSyscall(syscall.SYS_FDATASYNC, fd, 0, 0)
	exitsyscall()
	return errno
}

// The Go runtime keeps these two functions linkable and their signatures fixed, because gVisor depends on
// them. See go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()
