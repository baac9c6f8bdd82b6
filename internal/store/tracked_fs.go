package store

import (
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// A trackedFS tells a fileTracker about the files that the store itself creates, renames and removes. It also
// makes new files private to the store's owner.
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

// A trackedFile reports a sync as successful only if the file's path still leads to it afterwards.
type trackedFile struct {
	vfs.File
	pinned  *pinned
	tracker *fileTracker
	offset  int64       // of the next Write
	synced  atomic.Bool // the file has not been written since its last sync
}

// checkBeforeWrite checks the file before the first write after a sync. If someone has truncated the file
// meanwhile, that write would restore its size by leaving a hole, and so hide the loss.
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
