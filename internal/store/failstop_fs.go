package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

var errLocked = errors.New("cannot lock")

// A failStopFS is the file system that Pebble uses. It stops the store at the first failed write.
//
// Pebble reacts to a failed write by exiting, panicking or retrying for ever, and a library may do none of
// those. So Pebble never gets to see the error. The failStopFS records the first failure and parks the
// goroutine that met it, which means blocking it for ever. It also parks any goroutine that tries to write
// later. To the files this looks like a crash, from which Pebble recovers when they are next opened.
//
// The price is that a failed store's goroutines and memory stay until the process ends.
type failStopFS struct {
	vfs.FS

	diagnose func(error) error
	failOnce sync.Once
	failed   chan struct{}
	err      error // set before failed is closed

	busy     sync.RWMutex // read-locked during each disk operation
	released bool
	handles  sync.Map // the set of open handles
}

func newFailStopFS(fs vfs.FS, diagnose func(error) error) *failStopFS {
	return &failStopFS{FS: fs, diagnose: diagnose, failed: make(chan struct{})}
}

func (f *failStopFS) fail(err error) {
	f.failOnce.Do(func() {
		f.err = f.diagnose(err)
		close(f.failed)
	})
}

func (f *failStopFS) cause() error {
	select {
	case <-f.failed:
		return f.err
	default:
		return nil
	}
}

// run makes a call into Pebble on a new goroutine, because that goroutine may get parked. If the store fails,
// run returns the failure without waiting for the call.
func (f *failStopFS) run(call func() error) error {
	if err := f.cause(); err != nil {
		return err
	}
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		return err
	case <-f.failed:
		return f.err
	}
}

// guard runs write. If the store has already failed, or write fails, guard parks the goroutine and never
// returns.
func (f *failStopFS) guard(write func() error) error {
	f.busy.RLock()
	err := f.cause()
	if err == nil {
		if err = write(); err != nil {
			f.fail(err)
		}
	}
	f.busy.RUnlock()
	if err != nil {
		select {}
	}
	return nil
}

func (f *failStopFS) guardFile(open func() (vfs.File, error)) (file vfs.File, err error) {
	err = f.guard(func() error {
		opened, err := open()
		if err == nil {
			file = &failStopFile{File: opened, held: f.hold(opened), failStop: f}
		}
		return err
	})
	return file, err
}

// guardRead runs a read and lets Pebble see its result, even an error. Once [failStopFS.release] has cut Pebble
// off from the disk, guardRead instead blocks the goroutine for ever. Only a compaction can still be reading
// then, and if it got an error it would retry in an endless loop.
func (f *failStopFS) guardRead(read func()) {
	f.busy.RLock()
	released := f.released
	if !released {
		read()
	}
	f.busy.RUnlock()
	if released {
		select {}
	}
}

func (f *failStopFS) Open(name string, opts ...vfs.OpenOption) (file vfs.File, err error) {
	f.guardRead(func() {
		file, err = f.FS.Open(name, opts...)
		if err == nil {
			file = &readFile{File: file, held: f.hold(file)}
		}
	})
	return file, err
}

func (f *failStopFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.guardFile(func() (vfs.File, error) {
		if strings.HasPrefix(f.PathBase(name), "marker.") {
			return createMarker(f.FS, name, category)
		}
		return f.FS.Create(name, category)
	})
}

// createMarker creates one of Pebble's marker files, and syncs the folder both before and after.
//
// Pebble creates a manifest, creates a marker that names it, and removes the old marker, with only one sync of
// the folder for all three steps. If a later step survived a power cut and an earlier one did not, the store
// could not be opened. The extra syncs make the steps durable in order.
func createMarker(disk vfs.FS, name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if err := syncDir(disk, disk.PathDir(name)); err != nil {
		return nil, err
	}
	marker, err := disk.Create(name, category)
	if err != nil {
		return nil, err
	}
	if err := syncDir(disk, disk.PathDir(name)); err != nil {
		return nil, errors.Join(err, marker.Close())
	}
	return marker, nil
}

func (f *failStopFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return f.guardFile(func() (vfs.File, error) { return f.FS.OpenReadWrite(name, category, opts...) })
}

func (f *failStopFS) OpenDir(name string) (vfs.File, error) {
	dir, err := f.FS.OpenDir(name)
	if err != nil {
		return nil, err // not a failure: Pebble tests whether a folder exists this way
	}
	return &failStopFile{File: dir, held: f.hold(dir), failStop: f}, nil
}

func (f *failStopFS) Rename(from, to string) error {
	return f.guard(func() error { return f.FS.Rename(from, to) })
}

func (f *failStopFS) MkdirAll(dir string, perm os.FileMode) error {
	return f.guard(func() error { return f.FS.MkdirAll(dir, perm) })
}

func (f *failStopFS) Remove(name string) (err error) {
	_ = f.guard(func() error {
		err = f.FS.Remove(name)
		if errors.Is(err, fs.ErrNotExist) {
			return nil // not a failure: Pebble sometimes expects this
		}
		return err
	})
	return err
}

func (f *failStopFS) Lock(name string) (io.Closer, error) {
	lock, err := f.FS.Lock(name)
	if err != nil {
		return nil, fmt.Errorf("%w %s: %w", errLocked, name, err)
	}
	return f.hold(lock), nil
}

// A handle is a file or lock that Pebble has open. After a failure Pebble's goroutines are blocked for ever and
// cannot close their handles, so [failStopFS.release] closes them.
type handle struct {
	failStop *failStopFS
	closer   io.Closer
}

func (f *failStopFS) hold(closer io.Closer) *handle {
	h := &handle{f, closer}
	f.handles.Store(h, nil)
	return h
}

func (h *handle) Close() error {
	if _, open := h.failStop.handles.LoadAndDelete(h); open {
		return h.closer.Close()
	}
	return nil
}

// release cuts Pebble off from the disk, and closes whatever Pebble has left open. It first waits for the
// writes that are under way, so that none of them can reach the files after the store has been opened again.
func (f *failStopFS) release() {
	f.busy.Lock()
	defer f.busy.Unlock()
	f.released = true
	for h := range f.handles.Range {
		_ = h.(*handle).Close() // an error does not matter: only syncs make data durable
	}
}

func (f *failStopFS) Unwrap() vfs.FS { return f.FS }

type readFile struct {
	vfs.File
	held *handle
}

func (f *readFile) ReadAt(p []byte, offset int64) (n int, err error) {
	f.held.failStop.guardRead(func() { n, err = f.File.ReadAt(p, offset) })
	return n, err
}

func (f *readFile) Stat() (info vfs.FileInfo, err error) {
	f.held.failStop.guardRead(func() { info, err = f.File.Stat() })
	return info, err
}

func (f *readFile) Close() error { return f.held.Close() }

type failStopFile struct {
	vfs.File
	held     *handle
	failStop *failStopFS
}

// Preallocate ignores errors. It is only a hint, so its failure does not stop the store.
func (f *failStopFile) Preallocate(offset, length int64) error {
	return f.failStop.guard(func() error {
		_ = f.File.Preallocate(offset, length)
		return nil
	})
}

func (f *failStopFile) Write(p []byte) (n int, err error) {
	err = f.failStop.guard(func() (err error) {
		n, err = f.File.Write(p)
		return err
	})
	return n, err
}

func (f *failStopFile) SyncTo(length int64) (full bool, err error) {
	err = f.failStop.guard(func() (err error) {
		full, err = f.File.SyncTo(length)
		return err
	})
	return full, err
}

func (f *failStopFile) Sync() error     { return f.failStop.guard(f.File.Sync) }
func (f *failStopFile) SyncData() error { return f.failStop.guard(f.File.SyncData) }
func (f *failStopFile) Close() error    { return f.failStop.guard(f.held.Close) }

// pebbleLogger sends Pebble's messages to our log, and keeps Pebble from exiting the process.
type pebbleLogger struct{ failStop *failStopFS }

func (pebbleLogger) Infof(format string, args ...any)  { log.Debugf(format, args...) }
func (pebbleLogger) Errorf(format string, args ...any) { log.Warnf(format, args...) }

// Fatalf must not return: Pebble would carry on as if the write had succeeded.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.failStop.fail(fmt.Errorf(format, args...))
	select {}
}
