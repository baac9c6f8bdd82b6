package store

import (
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
)

// patience waits out a shortage of descriptors or memory, which says nothing about
// the disk. While the store is starting or stopping it waits only a little.
type patience struct {
	started atomic.Bool
	stop    <-chan struct{}
	closing chan struct{}
	warned  atomic.Int64 // when, in Unix seconds
}

func (p *patience) running() bool {
	select {
	case <-p.stop:
	case <-p.closing:
	default:
		return p.started.Load()
	}
	return false
}

// persist repeats a call until the shortage is over.
func (p *patience) persist(call func() error) error {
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

// persistFor is persist for a call with a result.
func persistFor[T any](p *patience, call func() (T, error)) (result T, err error) {
	err = p.persist(func() (err error) {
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

// A patientDisk repeats what failed in a shortage. Changes persist, as Pebble cannot
// take their failure. Reads soon give up, so that each reader can choose how long to
// wait. A sync is never repeated: the kernel may have dropped what it could not write,
// and would then report success.
type patientDisk struct {
	vfs.FS
	patience *patience
}

func (d patientDisk) Open(name string, opts ...vfs.OpenOption) (file vfs.File, err error) {
	err = retryFor(shortageRead, func() (err error) {
		file, err = d.FS.Open(name, opts...)
		return err
	})
	if err != nil {
		return nil, err
	}
	return patientFile{file, d.patience}, nil
}

func (d patientDisk) openToWrite(open func() (vfs.File, error)) (vfs.File, error) {
	file, err := persistFor(d.patience, open)
	if err != nil {
		return nil, err
	}
	return patientFile{file, d.patience}, nil
}

func (d patientDisk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.openToWrite(func() (vfs.File, error) { return d.FS.Create(name, category) })
}

func (d patientDisk) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return d.openToWrite(func() (vfs.File, error) { return d.FS.OpenReadWrite(name, category, opts...) })
}

func (d patientDisk) OpenDir(name string) (vfs.File, error) {
	return persistFor(d.patience, func() (vfs.File, error) { return d.FS.OpenDir(name) })
}

func (d patientDisk) List(dir string) ([]string, error) {
	return persistFor(d.patience, func() ([]string, error) { return d.FS.List(dir) })
}

func (d patientDisk) Stat(name string) (vfs.FileInfo, error) {
	return persistFor(d.patience, func() (vfs.FileInfo, error) { return d.FS.Stat(name) })
}

func (d patientDisk) Rename(from, to string) error {
	return d.patience.persist(func() error { return d.FS.Rename(from, to) })
}

func (d patientDisk) Remove(name string) error {
	return d.patience.persist(func() error { return d.FS.Remove(name) })
}

func (d patientDisk) Unwrap() vfs.FS { return d.FS }

type patientFile struct {
	vfs.File
	patience *patience
}

func (f patientFile) ReadAt(p []byte, offset int64) (n int, err error) {
	err = retryFor(shortageRead, func() (err error) {
		n, err = f.File.ReadAt(p, offset)
		return err
	})
	return n, err
}

func (f patientFile) Stat() (info vfs.FileInfo, err error) {
	err = retryFor(shortageRead, func() (err error) {
		info, err = f.File.Stat()
		return err
	})
	return info, err
}

func (f patientFile) Write(p []byte) (written int, err error) {
	err = f.patience.persist(func() error {
		n, err := f.File.Write(p[written:])
		written += n
		return err
	})
	return written, err
}

func (f patientFile) WriteAt(p []byte, offset int64) (int, error) {
	return persistFor(f.patience, func() (int, error) { return f.File.WriteAt(p, offset) })
}
