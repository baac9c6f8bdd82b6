package store

import (
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A paddedFS writes zeros ahead of the end of Pebble's write-ahead log.
//
// A sync of a file that has grown must also write the file's metadata, which costs more than the
// data does. Reserving the space does not avoid that, as only blocks that have been written once
// can be overwritten in place. Pebble reads zeros as the end of a log.
type paddedFS struct{ vfs.FS }

const logCategory vfs.DiskWriteCategory = "pebble-wal"

var padding [paddingSize]byte

func (d paddedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := d.FS.Create(name, category)
	if err != nil || category != logCategory {
		return file, err
	}
	return &paddedFile{File: file}, nil
}

// A logDeleter has Pebble delete its old logs, and never reuse one. After a crash, Pebble would parse
// the old bytes that follow the last record of a reused log. Those bytes include the text of messages,
// so a publisher could have shaped them as records.
//
// Pebble has no option for this, but it reuses no log if its cleaner has the private marker method of
// ArchiveCleaner. That cleaner is embedded one level deeper, so that only its marker is promoted.
type logDeleter struct {
	pebble.DeleteCleaner
	archiveMarker
}

type archiveMarker struct{ pebble.ArchiveCleaner }

// A paddedFile is written from its start, by one goroutine at a time.
type paddedFile struct {
	vfs.File
	written, size int64
}

func (f *paddedFile) Write(p []byte) (int, error) {
	n, err := f.File.Write(p)
	if f.written += int64(n); err == nil && f.written > f.size {
		f.size = f.written + paddingSize
		_, err = f.WriteAt(padding[:], f.written)
	}
	return n, err
}
