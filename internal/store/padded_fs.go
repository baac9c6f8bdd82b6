package store

import (
	"errors"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A paddedFS writes zeros ahead of the end of Pebble's write-ahead log, so that most writes to the log do not
// make the file grow.
//
// Syncing a file that has grown must also write the file's metadata, which costs more than writing the data.
// Preallocating the space does not avoid that cost, because only blocks that have been written once can be
// overwritten without a change to the metadata. Pebble reads zeros as the end of a log.
type paddedFS struct{ vfs.FS }

const logCategory vfs.DiskWriteCategory = "pebble-wal"

var padding [paddingSize]byte

// pad writes zeros at the end of a file. They only save time, so it is no failure if a limit on the size of
// files cuts them short.
func pad(file vfs.File, size int, end int64) error {
	if _, err := file.WriteAt(padding[:size], end); !errors.Is(err, syscall.EFBIG) {
		return err
	}
	return nil
}

func (d paddedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := d.FS.Create(name, category)
	if err != nil || category != logCategory {
		return file, err
	}
	return &paddedFile{File: file}, nil
}

// A logDeleter makes Pebble delete its old write-ahead logs instead of reusing them. After a crash, Pebble
// would parse the old bytes that follow the last record of a reused log. Those bytes include the text of
// messages, so a publisher could have shaped them to look like records.
//
// Pebble has no option for this, but it reuses no log if its cleaner has the private marker method of
// ArchiveCleaner. That cleaner is embedded one level deeper than DeleteCleaner, so that only its marker
// method is promoted.
type logDeleter struct {
	pebble.DeleteCleaner
	archiveMarker
}

type archiveMarker struct{ pebble.ArchiveCleaner }

// A paddedFile must be written sequentially from its start, by one goroutine at a time.
type paddedFile struct {
	vfs.File
	written, size int64
}

func (f *paddedFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	if f.written += int64(n); err == nil && f.written > f.size {
		f.size = f.written + paddingSize
		err = pad(f.File, len(padding), f.written)
	}
	return n, err
}
