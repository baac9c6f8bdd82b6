package store

import (
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// A retrier repeats calls that fail in a shortage. A shortage is a lack of file descriptors or memory, which
// passes and does not mean that the disk is bad. While the store is starting or stopping, the retrier gives
// up after shortageGrace.
type retrier struct {
	started atomic.Bool
	stop    <-chan struct{}
	closing chan struct{}
	warned  atomic.Int64 // the time of the last warning, in Unix seconds
}

func (p *retrier) running() bool {
	select {
	case <-p.stop:
	case <-p.closing:
	default:
		return p.started.Load()
	}
	return false
}

// retry repeats a call until it no longer fails with a shortage, or the store is not running.
func (p *retrier) retry(call func() error) error {
	err := retryFor(shortageGrace, call)
	for osfile.IsTransient(err) && p.running() {
		if now := time.Now().Unix(); now-p.warned.Load() >= shortageWarnSeconds {
			p.warned.Store(now)
			log.Warnw("the store is waiting until the system has descriptors or memory to spare", "err", err.Error())
		}
		err = retryFor(shortageGrace, call)
	}
	return err
}

// retryValue is like [retrier.retry], for a call that returns a value.
func retryValue[T any](p *retrier, call func() (T, error)) (result T, err error) {
	err = p.retry(func() (err error) {
		result, err = call()
		return err
	})
	return result, err
}

func retryFor(limit time.Duration, call func() error) error {
	err := call()
	if !osfile.IsTransient(err) {
		return err
	}
	for end := time.Now().Add(limit); osfile.IsTransient(err) && time.Now().Before(end); err = call() {
		time.Sleep(shortagePause)
	}
	return err
}

// A retryFS repeats file operations that fail in a shortage. It retries changes for as long as the store
// runs, because Pebble cannot cope with their failure. It soon gives up on reads, so that each reader can
// choose how long to wait.
//
// It never repeats a sync. After a failed sync the kernel may have dropped the data that it could not write,
// and a second sync would then report success.
type retryFS struct {
	vfs.FS
	retrier *retrier
}

func (d retryFS) Open(name string, opts ...vfs.OpenOption) (file vfs.File, err error) {
	err = retryFor(shortageRead, func() (err error) {
		file, err = d.FS.Open(name, opts...)
		return err
	})
	if err != nil {
		return nil, err
	}
	return retryFile{file, d.retrier}, nil
}

func (d retryFS) openToWrite(open func() (vfs.File, error)) (vfs.File, error) {
	file, err := retryValue(d.retrier, open)
	if err != nil {
		return nil, err
	}
	return retryFile{file, d.retrier}, nil
}

func (d retryFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.openToWrite(func() (vfs.File, error) { return d.FS.Create(name, category) })
}

func (d retryFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return d.openToWrite(func() (vfs.File, error) { return d.FS.OpenReadWrite(name, category, opts...) })
}

func (d retryFS) OpenDir(name string) (vfs.File, error) {
	return retryValue(d.retrier, func() (vfs.File, error) { return d.FS.OpenDir(name) })
}

func (d retryFS) List(dir string) ([]string, error) {
	return retryValue(d.retrier, func() ([]string, error) { return d.FS.List(dir) })
}

func (d retryFS) Stat(name string) (vfs.FileInfo, error) {
	return retryValue(d.retrier, func() (vfs.FileInfo, error) { return d.FS.Stat(name) })
}

func (d retryFS) Rename(from, to string) error {
	return d.retrier.retry(func() error { return d.FS.Rename(from, to) })
}

func (d retryFS) Remove(name string) error {
	return d.retrier.retry(func() error { return d.FS.Remove(name) })
}

func (d retryFS) Unwrap() vfs.FS { return d.FS }

type retryFile struct {
	vfs.File
	retrier *retrier
}

func (f retryFile) ReadAt(p []byte, offset int64) (n int, err error) {
	err = retryFor(shortageRead, func() (err error) {
		n, err = f.File.ReadAt(p, offset)
		return err
	})
	return n, err
}

func (f retryFile) Stat() (info vfs.FileInfo, err error) {
	err = retryFor(shortageRead, func() (err error) {
		info, err = f.File.Stat()
		return err
	})
	return info, err
}

func (f retryFile) Write(p []byte) (written int, err error) {
	err = f.retrier.retry(func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

func (f retryFile) WriteAt(p []byte, offset int64) (int, error) {
	return retryValue(f.retrier, func() (int, error) { return f.File.WriteAt(p, offset) })
}
