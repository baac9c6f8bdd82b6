package storetest

import (
	"cmp"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/testhook"
)

// A Home is a real folder that can lose power. It intercepts every sync inside the folder: those of package
// home, and those of a store. As on a [Disk], no sync returns once the power is cut.
type Home struct {
	tb       testing.TB
	dir      string
	step     func(path string)
	off      atomic.Bool
	full     atomic.Bool
	released chan struct{}
	durable  *durableState
}

var homes sync.Map // the open Homes, by folder

func init() {
	realSync := osfile.Sync
	osfile.Sync = func(f *os.File) error {
		if h := homeOf(f.Name()); h != nil {
			return h.syncPath(f.Name())
		}
		return realSync(f)
	}
	testhook.Disk = func(dir string) vfs.FS {
		if h := homeOf(dir); h != nil {
			return h.FS()
		}
		return nil
	}
}

func homeOf(path string) *Home {
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		if h, found := homes.Load(path); found {
			return h.(*Home)
		}
	}
	return nil
}

// NewHome treats everything that is now in dir as durable. It calls step at the start and at the end of each
// sync, with the synced path relative to dir. A test calls Cut from step.
func NewHome(tb testing.TB, dir string, step func(path string)) *Home {
	if runtime.GOOS == "windows" {
		tb.Skip("Windows neither syncs folders nor renames open files")
	}
	p, err := newDurableState(dir)
	if err != nil {
		tb.Fatal(err)
	}
	h := &Home{tb: tb, dir: dir, step: step, released: make(chan struct{}), durable: p}
	homes.Store(dir, h)
	return h
}

// Cut takes the power away.
func (h *Home) Cut() { h.off.Store(true) }

// SetFull sets whether the disk is full. Every sync then fails, and so does every write of a store.
func (h *Home) SetFull(full bool) { h.full.Store(full) }

func (h *Home) checkRoom(op, path string) error {
	if h.full.Load() {
		return &fs.PathError{Op: op, Path: path, Err: syscall.ENOSPC}
	}
	return nil
}

// Close stops intercepting syncs, and leaves the folder as it is.
func (h *Home) Close() {
	homes.Delete(h.dir)
	h.durable.close()
}

// PowerOff cuts the power if it is still on. It rewrites the folder to hold what was synced, plus about
// unsyncedPercent of the rest. The Home cannot be used afterwards.
//
// Before it rewrites the folder, PowerOff lets all syncs return without any effect, and calls stop, which must
// wait until nothing uses the folder. Those syncs seem to succeed although their data is lost, so the test must
// ignore whatever the code under test reports from then on.
func (h *Home) PowerOff(unsyncedPercent int, rng *rand.Rand, stop func()) {
	h.Cut()
	left, err := h.durable.crashImage(func() bool { return rng.IntN(100) < unsyncedPercent })
	close(h.released)
	stop()
	h.Close()
	if err := cmp.Or(err, os.RemoveAll(h.dir), left.write(h.dir)); err != nil {
		h.tb.Fatal(err)
	}
}

func (h *Home) syncPath(path string) error {
	node, err := h.durable.find(path)
	if err != nil {
		return err
	}
	h.durable.wrote(node, 0, math.MaxInt64) // writes through package os are not seen, so any byte may have changed
	return h.sync(node, path)
}

func (h *Home) sync(node *inode, path string) error {
	within, err := filepath.Rel(h.dir, path)
	if err = cmp.Or(err, h.checkRoom("sync", path)); err == nil && h.powered(within) {
		err = h.durable.sync(node, path)
		h.powered(within)
	}
	return err
}

func (h *Home) powered(path string) bool {
	if !h.off.Load() {
		h.step(path)
	}
	if !h.off.Load() {
		return true
	}
	<-h.released
	return false
}

// FS is the file system for a store in the folder.
func (h *Home) FS() vfs.FS { return homeFS{vfs.Default, h} }

type homeFS struct {
	vfs.FS
	home *Home
}

func (d homeFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.follow(name)(d.FS.Create(name, category))
}

func (d homeFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return d.follow(name)(d.FS.OpenReadWrite(name, category, opts...))
}

func (d homeFS) OpenDir(name string) (vfs.File, error) { return d.follow(name)(d.FS.OpenDir(name)) }

func (d homeFS) follow(path string) func(vfs.File, error) (vfs.File, error) {
	return func(f vfs.File, err error) (vfs.File, error) {
		if err != nil {
			return nil, err
		}
		node, err := d.home.durable.find(path)
		if err != nil {
			return nil, cmp.Or(err, f.Close())
		}
		return &homeFile{File: f, home: d.home, node: node, path: path}, nil
	}
}

type homeFile struct {
	vfs.File
	home   *Home
	node   *inode
	path   string
	offset int64 // of the next Write
}

func (f *homeFile) Write(data []byte) (int, error) {
	size, err := f.WriteAt(data, f.offset)
	f.offset += int64(size)
	return size, err
}

func (f *homeFile) WriteAt(data []byte, offset int64) (int, error) {
	if err := f.home.checkRoom("write", f.path); err != nil {
		return 0, err
	}
	defer f.home.durable.wrote(f.node, offset, offset+int64(len(data)))
	return f.File.WriteAt(data, offset)
}

func (f *homeFile) Sync() error     { return f.home.sync(f.node, f.path) }
func (f *homeFile) SyncData() error { return f.Sync() }

// Neither of these methods promises durability, and both would keep the real disk busy, so they do nothing.
func (*homeFile) SyncTo(int64) (bool, error)     { return false, nil }
func (*homeFile) Preallocate(int64, int64) error { return nil }
