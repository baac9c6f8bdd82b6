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

// Pebble takes a damaged end of its write-ahead log for a write that a crash cut
// short, and a deleted log for an empty one, so it may open as it was some time ago.
// The witness file tells these apart: it repeats two counters after each sync. It is
// never synced itself. A power cut leaves it behind, torn or absent, but never ahead.
const (
	witnessFile    = "witness"
	syncRecordSize = 20 // a redo record may follow
)

type syncRecord struct{ writes, delivered uint64 }

func (w syncRecord) encode() []byte {
	b := withNumber(withNumber(make([]byte, 0, syncRecordSize), w.writes), w.delivered)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// decodeSyncRecord gives zeros, which vouch for nothing, unless data is whole.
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
		// A reader gets all that is left, and then an error for what is not.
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
