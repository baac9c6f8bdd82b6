package store

import (
	"io/fs"
	"syscall"
	_ "unsafe" // for go:linkname

	"github.com/cockroachdb/pebble/v2/vfs"
)

// systemFS is the real file system, with syncs that do not idle a core.
//
// Go lets a goroutine keep its processor during a system call, in the hope that it
// is short, until a monitor thread notices otherwise. A node syncs all the time, so
// with few cores it would lose much of one. These syncs hand the processor over first.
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

// SyncData uses the bare descriptor, as Pebble's own does.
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

// Between the two calls into the runtime, the stack must not grow.
//
//go:nosplit
//go:norace
func fdatasync(fd uintptr) syscall.Errno {
	entersyscallblock()
	_, _, errno := syscall.RawSyscall(syscall.SYS_FDATASYNC, fd, 0, 0)
	exitsyscall()
	return errno
}

// The runtime keeps both open to linking, and their signatures fixed, as gVisor
// depends on them: see go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()
