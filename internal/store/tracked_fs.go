package store

import (
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// A trackedFS keeps a place up to date with the store's own changes, and makes new
// files private to the store's owner.
type trackedFS struct {
	vfs.FS
	tracker *fileTracker
	owner   osfile.Owner
}

func (d trackedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := d.tracker.forget(name); err != nil {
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
	d.tracker.add(name, open)
	return &trackedFile{File: file, pinned: open, tracker: d.tracker}, nil
}

func (d trackedFS) Rename(from, to string) error {
	if err := d.tracker.forget(from, to); err != nil {
		return err
	}
	if err := d.FS.Rename(from, to); err != nil {
		return err
	}
	d.tracker.add(to, nil)
	return nil
}

func (d trackedFS) Remove(name string) error {
	if err := d.tracker.forget(name); err != nil {
		return err
	}
	return d.FS.Remove(name)
}

// A trackedFile counts as synced only if its path still leads to it afterwards.
type trackedFile struct {
	vfs.File
	pinned  *pinned
	tracker *fileTracker
	offset  int64       // of the next Write
	synced  atomic.Bool // and not written since
}

// checkBeforeWrite looks at the file before the first write after a sync. If it has been cut
// short meanwhile, that write would hide it by leaving a hole.
func (f *trackedFile) checkBeforeWrite() error {
	if f.synced.Swap(false) {
		return f.pinned.check()
	}
	return nil
}

func (f *trackedFile) Write(p []byte) (int, error) {
	if err := f.checkBeforeWrite(); err != nil {
		return 0, err
	}
	n, err := f.File.Write(p)
	f.offset += int64(n)
	f.wroteUpTo(f.offset)
	return n, err
}

func (f *trackedFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.checkBeforeWrite(); err != nil {
		return 0, err
	}
	n, err := f.File.WriteAt(p, offset)
	if err == nil {
		f.wroteUpTo(offset + int64(n))
	}
	return n, err
}

func (f *trackedFile) wroteUpTo(end int64) { f.pinned.written.Store(max(f.pinned.written.Load(), end)) }

func (f *trackedFile) Sync() error     { return f.confirm(f.File.Sync()) }
func (f *trackedFile) SyncData() error { return f.confirm(f.File.SyncData()) }

func (f *trackedFile) confirm(syncErr error) error {
	if syncErr != nil {
		return syncErr
	}
	f.synced.Store(true)
	return f.pinned.check()
}

func (f *trackedFile) Close() error {
	f.tracker.closed(f.pinned)
	return f.File.Close()
}
