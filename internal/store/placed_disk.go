package store

import (
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// A placedDisk keeps a place up to date with the store's own changes, and makes new
// files private to the store's owner.
type placedDisk struct {
	vfs.FS
	place *place
	owner osfile.Owner
}

func (d placedDisk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := d.place.vacate(name); err != nil {
		return nil, err
	}
	file, err := d.FS.Create(name, category)
	if err != nil {
		return nil, err
	}
	osfile.MakePrivate(file.Fd())
	d.owner.Give(file.Fd())
	open, err := pin(name)
	if err != nil {
		_ = file.Close() // nothing was written
		return nil, err
	}
	d.place.add(name, open)
	return &placedFile{File: file, pinned: open, place: d.place}, nil
}

func (d placedDisk) Rename(from, to string) error {
	if err := d.place.vacate(from, to); err != nil {
		return err
	}
	if err := d.FS.Rename(from, to); err != nil {
		return err
	}
	d.place.add(to, nil)
	return nil
}

func (d placedDisk) Remove(name string) error {
	if err := d.place.vacate(name); err != nil {
		return err
	}
	return d.FS.Remove(name)
}

// A placedFile counts as synced only if its path still leads to it afterwards.
type placedFile struct {
	vfs.File
	pinned *pinned
	place  *place
	offset int64       // of the next Write
	synced atomic.Bool // and not written since
}

// resume looks at the file before the first write after a sync. If it has been cut
// short meanwhile, that write would hide it by leaving a hole.
func (f *placedFile) resume() error {
	if f.synced.Swap(false) {
		return f.pinned.check()
	}
	return nil
}

func (f *placedFile) Write(p []byte) (int, error) {
	if err := f.resume(); err != nil {
		return 0, err
	}
	n, err := f.File.Write(p)
	f.offset += int64(n)
	f.wroteUpTo(f.offset)
	return n, err
}

func (f *placedFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.resume(); err != nil {
		return 0, err
	}
	n, err := f.File.WriteAt(p, offset)
	if err == nil {
		f.wroteUpTo(offset + int64(n))
	}
	return n, err
}

func (f *placedFile) wroteUpTo(end int64) { f.pinned.written.Store(max(f.pinned.written.Load(), end)) }

func (f *placedFile) Sync() error     { return f.confirm(f.File.Sync()) }
func (f *placedFile) SyncData() error { return f.confirm(f.File.SyncData()) }

func (f *placedFile) confirm(syncErr error) error {
	if syncErr != nil {
		return syncErr
	}
	f.synced.Store(true)
	return f.pinned.check()
}

func (f *placedFile) Close() error {
	f.place.closed(f.pinned)
	return f.File.Close()
}
