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
	latest  atomic.Pointer[sample]
}

// A sample holds the first bytes of a write, and their offset. It detects that someone has written an older
// copy over a file. The file's size may not show that, because logs and segments are padded with zeros. But the
// older copy lacks the bytes of the latest write.
type sample struct {
	offset int64
	size   int
	bytes  [16]byte
}

func takeSample(p []byte, offset int64) *sample {
	s := &sample{offset: offset}
	s.size = copy(s.bytes[:], p)
	return s
}

// check is like [pinned.check], but also notices an older copy that was written over the file.
func (f *trackedFile) check() error {
	if s := f.latest.Load(); s != nil {
		var found [len(s.bytes)]byte
		if _, err := f.ReadAt(found[:s.size], s.offset); err == nil && found != s.bytes {
			return displaced(f.pinned.path, "overwritten")
		}
	}
	return f.pinned.check()
}

// checkBeforeWrite checks the file before the first write after a sync. If someone has truncated the file
// meanwhile, that write would restore its size by leaving a hole, and so hide the loss.
func (f *trackedFile) checkBeforeWrite() error {
	if f.synced.Swap(false) {
		return f.check()
	}
	return nil
}

func (f *trackedFile) Write(p []byte) (int, error) {
	if err := f.checkBeforeWrite(); err != nil {
		return 0, err
	}
	s := takeSample(p, f.offset) // first, because vfs allows Write to modify p
	n, err := f.File.Write(p)
	f.offset += int64(n)
	if err == nil {
		f.wrote(s, n)
	}
	return n, err
}

func (f *trackedFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := f.checkBeforeWrite(); err != nil {
		return 0, err
	}
	n, err := f.File.WriteAt(p, offset)
	if err == nil {
		f.wrote(takeSample(p, offset), n)
	}
	return n, err
}

func (f *trackedFile) wrote(s *sample, size int) {
	f.pinned.written.Store(max(f.pinned.written.Load(), s.offset+int64(size)))
	if s.bytes != [len(s.bytes)]byte{} { // zeros may be padding, which a later write replaces
		f.latest.Store(s)
	}
}

func (f *trackedFile) Sync() error     { return f.confirm(f.File.Sync()) }
func (f *trackedFile) SyncData() error { return f.confirm(f.File.SyncData()) }

func (f *trackedFile) confirm(syncErr error) error {
	if syncErr != nil {
		return syncErr
	}
	f.synced.Store(true)
	return f.check()
}

func (f *trackedFile) Close() error {
	f.tracker.closed(f.pinned)
	return f.File.Close()
}
