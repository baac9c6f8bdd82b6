package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// The sync record detects a database that has lost its latest writes. Pebble takes a damaged end of its
// write-ahead log for a write that a crash cut short, and a deleted log for an empty one. So Pebble may open
// in an earlier state without reporting any error.
//
// After each sync, the store writes two of the summary's counters to the start of the file named witness.
// That is the sync record. It is never synced itself, so after a power cut it may be out of date, torn or
// missing, but it is never ahead of the database. If it is ahead, the database has lost synced writes.
const (
	witnessFile    = "witness"
	syncRecordSize = 20 // a redo record may follow in the same file
)

type syncRecord struct{ writes, delivered uint64 }

func (w syncRecord) encode() []byte {
	b := withNumber(withNumber(make([]byte, 0, syncRecordSize), w.writes), w.delivered)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// decodeSyncRecord returns the zero record, which proves nothing, unless data is a complete record with a
// valid checksum.
func decodeSyncRecord(data []byte) syncRecord {
	r := codec.NewReader(data)
	if w := (syncRecord{r.Uint64(), r.Uint64()}); string(w.encode()) == string(data) {
		return w
	}
	return syncRecord{}
}

func (s *Store) checkSyncRecord() error {
	path := s.disk.PathJoin(s.opts.Dir, witnessFile)
	data, err := readSmallFile(s.disk, path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	w := decodeSyncRecord(data[:min(len(data), syncRecordSize)])
	if s.opts.ReadOnly {
		// A read-only store opens even if it has lost writes. It takes the count of delivered messages from the
		// sync record, so a reader gets the messages that are left, and then an error for those that are lost.
		s.summary.Delivered = max(s.summary.Delivered, w.delivered)
		return nil
	}
	if w.writes > s.summary.writes {
		return damaged(fmt.Sprintf("its last %d writes are missing from the write-ahead log", w.writes-s.summary.writes))
	}
	s.witness, err = s.disk.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
	return err
}

func (s *Store) writeSyncRecord(synced Summary) error {
	_, err := s.witness.WriteAt(syncRecord{synced.writes, synced.Delivered}.encode(), 0)
	return err
}
