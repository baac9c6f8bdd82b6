package store

import (
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// Pebble keeps an unsynced write in the memory of the process, so merely killing the process would undo it.
// Before readers see such a write, the store therefore copies it into the witness file, after the sync
// record. That copy is called the redo record. It is never synced either, but the kernel has it, so only a
// failure of the whole machine can lose it.

// A redo is the redo record: all the writes since the last synced one, as one Pebble batch. The batch only
// sets and deletes keys, so applying it does no harm if Pebble has kept some of those writes.
type redo struct {
	after, upTo uint64 // Summary.writes before the first of these writes, and after the last
	batch       pebble.Batch
}

func (r *redo) encode() []byte {
	b := withNumber(withNumber(withNumber(make([]byte, 4, 28+r.batch.Len()), r.after), r.upTo), uint64(r.batch.Len()))
	b = append(b, r.batch.Repr()...)
	binary.BigEndian.PutUint32(b, crc32.Checksum(b[4:], castagnoli))
	return b
}

// decodeRedo returns nil unless data begins with a complete redo record. It ignores any bytes after that,
// which are left over from an earlier, longer record.
func decodeRedo(data []byte) *redo {
	reader := codec.NewReader(data)
	reader.Bytes(4)
	r := &redo{after: reader.Uint64(), upTo: reader.Uint64()}
	size, rest := reader.Uint64(), reader.Rest()
	if reader.Finish() != nil || size > uint64(len(rest)) {
		return nil
	}
	if binary.BigEndian.Uint32(data) != crc32.Checksum(data[4:28+size], castagnoli) || r.batch.SetRepr(rest[:size]) != nil {
		return nil
	}
	return r
}

// commitUnsynced is like commit, but updates the redo record instead of syncing. It does not update the sync
// record, which must never be ahead of what is durable.
func (s *Store) commitUnsynced(b *pebble.Batch, next Summary) error {
	put(b, summaryKey(), next.encode())
	if s.unsynced == nil {
		s.unsynced = &redo{after: next.writes - 1}
	}
	s.unsynced.upTo = next.writes
	err := s.unsynced.batch.Apply(b, nil)
	if err == nil {
		err = s.apply(b, pebble.NoSync)
	}
	if err == nil {
		_, err = s.witness.WriteAt(s.unsynced.encode(), syncRecordSize)
	}
	if err != nil {
		return s.fail(err)
	}
	return nil
}

// recoverUnsynced applies the redo record if Pebble lacks some of its writes, and reports whether it did. A
// read-only store does not write the record, but reads through it as an overlay on the database.
func (s *Store) recoverUnsynced() (applied bool, err error) {
	file, err := s.disk.Open(s.disk.PathJoin(s.opts.Dir, witnessFile))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	data, err := io.ReadAll(file)
	if err := cmp.Or(err, file.Close()); err != nil {
		return false, err
	}
	r := decodeRedo(data[min(len(data), syncRecordSize):])
	if r == nil || s.summary.writes < r.after || s.summary.writes >= r.upTo {
		return false, nil
	}
	b := s.db.NewIndexedBatch()
	if err := b.Apply(&r.batch, nil); err != nil {
		return false, err
	}
	if s.opts.ReadOnly {
		s.reader = b
		return true, nil
	}
	return true, s.sync(b)
}
