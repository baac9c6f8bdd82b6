// Package storetest provides simulated disks that can lose power, for tests of the store, the home and the
// node.
package storetest

import (
	"errors"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// A Disk is a file system in memory. Once its power is cut, no write or sync returns, not even one that had
// already begun. So the code under test may keep running: it can never act on anything that happened after
// the cut.
type Disk struct {
	vfs.FS
	mem *vfs.MemFS

	cutTrigger atomic.Pointer[cutTrigger]
	off        atomic.Bool
	abandoned  chan struct{}
	abandonErr error // set before abandoned is closed
}

type cutTrigger struct {
	writes atomic.Int64 // how many are left until the cut
	fired  chan struct{}
}

// NewDisk returns a disk with one empty folder, dir, which is already durable.
func NewDisk(tb testing.TB, dir string) *Disk {
	mem := vfs.NewCrashableMem()
	if err := mem.MkdirAll(dir, 0o700); err != nil {
		tb.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		parent, err := mem.OpenDir(filepath.Dir(dir))
		if err == nil {
			err = errors.Join(parent.Sync(), parent.Close())
		}
		if err != nil {
			tb.Fatal(err)
		}
	}
	return powerOn(mem)
}

func powerOn(mem *vfs.MemFS) *Disk {
	d := &Disk{mem: mem, abandoned: make(chan struct{})}
	d.FS = errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind.ReadOrWrite() == errorfs.OpIsRead {
			return nil
		}
		return d.step()
	}))
	return d
}

// CutAt arranges to cut the power just before the given write, counting from now. The end of a sync also
// counts as a write. The channel is closed at the cut.
func (d *Disk) CutAt(write int) <-chan struct{} {
	f := &cutTrigger{fired: make(chan struct{})}
	f.writes.Store(int64(write))
	d.cutTrigger.Store(f)
	return f.fired
}

func (d *Disk) step() error {
	if f := d.cutTrigger.Load(); f != nil && f.writes.Add(-1) == 0 {
		d.off.Store(true)
		close(f.fired)
	}
	if !d.off.Load() {
		return nil
	}
	<-d.abandoned
	return d.abandonErr
}

// Reboot cuts the power if it is still on, and returns a new disk with what survived.
func (d *Disk) Reboot(cfg vfs.CrashCloneCfg) *Disk {
	d.off.Store(true)
	return powerOn(d.mem.CrashClone(cfg))
}

// Abandon unblocks the hanging writes and all later ones, so that the code under test can stop. They fail
// with err, or succeed if err is nil.
func (d *Disk) Abandon(err error) {
	d.abandonErr = err
	close(d.abandoned)
}

// Create is as in [vfs.FS].
func (d *Disk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.watch(d.FS.Create(name, category))
}

// OpenDir is as in [vfs.FS].
func (d *Disk) OpenDir(name string) (vfs.File, error) { return d.watch(d.FS.OpenDir(name)) }

func (d *Disk) watch(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return file{f, d}, nil
}

// A file checks the power again after each sync, because the power may have been cut while the sync ran.
type file struct {
	vfs.File
	disk *Disk
}

func (f file) Sync() error {
	if err := f.File.Sync(); err != nil {
		return err
	}
	return f.disk.step()
}

func (f file) SyncData() error { return f.Sync() }
