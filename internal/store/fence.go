package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A fence stands between Pebble and the disk. Pebble answers a failed write by
// exiting, panicking or retrying for ever, none of which a library may do. So the
// fence never lets it see one: it records the first failure, and parks the goroutine
// that met it, like any that tries to write later. To the files this is a crash,
// which Pebble recovers from when they are next opened. The price is that a failed
// store's goroutines and memory stay until the process ends.
type fence struct {
	vfs.FS

	failOnce sync.Once
	failed   chan struct{}
	err      error // set before failed is closed

	locked sync.Mutex
	lock   io.Closer // Pebble's, on its folder
}

func newFence(fs vfs.FS) *fence { return &fence{FS: fs, failed: make(chan struct{})} }

func (f *fence) fail(err error) {
	f.failOnce.Do(func() {
		f.err = err
		close(f.failed)
	})
}

func (f *fence) cause() error {
	select {
	case <-f.failed:
		return f.err
	default:
		return nil
	}
}

// run calls into Pebble on a goroutine that may be parked.
func (f *fence) run(call func() error) error {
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

// guard returns only if the store has not failed and write succeeds.
func (f *fence) guard(write func() error) error {
	if f.cause() == nil {
		err := write()
		if err == nil {
			return nil
		}
		f.fail(err)
	}
	select {}
}

func (f *fence) guardFile(open func() (vfs.File, error)) (vfs.File, error) {
	fenced := &fencedFile{fence: f}
	return fenced, f.guard(func() (err error) {
		fenced.File, err = open()
		return err
	})
}

func (f *fence) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.guardFile(func() (vfs.File, error) { return f.FS.Create(name, category) })
}

func (f *fence) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return f.guardFile(func() (vfs.File, error) { return f.FS.ReuseForWrite(from, to, category) })
}

func (f *fence) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return f.guardFile(func() (vfs.File, error) { return f.FS.OpenReadWrite(name, category, opts...) })
}

func (f *fence) OpenDir(name string) (vfs.File, error) {
	dir, err := f.FS.OpenDir(name)
	if err != nil {
		return nil, err // Pebble probes for folders this way
	}
	return &fencedFile{File: dir, fence: f}, nil
}

func (f *fence) Rename(from, to string) error {
	return f.guard(func() error { return f.FS.Rename(from, to) })
}

func (f *fence) MkdirAll(dir string, perm os.FileMode) error {
	return f.guard(func() error { return f.FS.MkdirAll(dir, perm) })
}

func (f *fence) Remove(name string) (err error) {
	_ = f.guard(func() error {
		if err = f.FS.Remove(name); errors.Is(err, fs.ErrNotExist) {
			return nil // Pebble expects that at times
		}
		return err
	})
	return err
}

// Lock keeps hold of the lock, because a parked Pebble would never release it.
func (f *fence) Lock(name string) (io.Closer, error) {
	lock, err := f.FS.Lock(name)
	if err != nil {
		return nil, fmt.Errorf("locking %s (is another node using it?): %w", name, err)
	}
	f.locked.Lock()
	defer f.locked.Unlock()
	f.lock = lock
	return f, nil
}

// Close releases the lock, if it is held.
func (f *fence) Close() error {
	f.locked.Lock()
	defer f.locked.Unlock()
	lock := f.lock
	if f.lock = nil; lock == nil {
		return nil
	}
	return lock.Close()
}

func (f *fence) Unwrap() vfs.FS { return f.FS }

type fencedFile struct {
	vfs.File
	fence *fence
}

func (f *fencedFile) Write(p []byte) (n int, err error) {
	err = f.fence.guard(func() (err error) {
		n, err = f.File.Write(p)
		return err
	})
	return n, err
}

func (f *fencedFile) SyncTo(length int64) (full bool, err error) {
	err = f.fence.guard(func() (err error) {
		full, err = f.File.SyncTo(length)
		return err
	})
	return full, err
}

func (f *fencedFile) Sync() error     { return f.fence.guard(f.File.Sync) }
func (f *fencedFile) SyncData() error { return f.fence.guard(f.File.SyncData) }
func (f *fencedFile) Close() error    { return f.fence.guard(f.File.Close) }

// pebbleLogger keeps Pebble from printing, and from exiting.
type pebbleLogger struct{ fence *fence }

func (pebbleLogger) Infof(format string, args ...any)  { log.Debugf(format, args...) }
func (pebbleLogger) Errorf(format string, args ...any) { log.Warnf(format, args...) }

// Fatalf must not return: Pebble would carry on as if the write had succeeded.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.fence.fail(fmt.Errorf(format, args...))
	select {}
}
