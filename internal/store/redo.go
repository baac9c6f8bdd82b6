package store

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2"
)

// Pebble keeps an unsynced write in the memory of the process, so merely killing the process would undo it.
// Before readers see such a write, the store therefore copies it into the witness file, after the sync
// record. That copy is called the redo record. It is never synced either, but the kernel has it, so only a
// failure of the whole machine can lose it.

// A redo says where the redo record ends, which is where its next entry goes. Until the next sync, entries are
// only appended. So if a kill or a full disk cuts one entry short, the entries before it are unharmed.
type redo struct {
	size     int64
	checksum uint32 // of the header and of every write so far
}

// redoSaltSize is the number of random bytes that begin a redo record. The bytes after the record's last entry
// are left over from an earlier record, and a peer may have chosen them to look like an entry. But an entry's
// checksum also covers the random bytes, which no peer knows, so a peer cannot make that checksum right.
const redoSaltSize = 4

// beginRedo starts a redo record, and returns its header. after is the number of writes that the store has made
// before the record's first entry.
func beginRedo(after uint64) (*redo, []byte) {
	header := make([]byte, redoSaltSize)
	rand.Read(header)
	header = withNumber(header, after)
	return &redo{checksum: crc32.Checksum(header, castagnoli)}, header
}

func (r *redo) appendEntry(b, write []byte) []byte {
	r.checksum = crc32.Update(r.checksum, castagnoli, write)
	b = binary.BigEndian.AppendUint32(b, uint32(len(write)))
	return append(binary.BigEndian.AppendUint32(b, r.checksum), write...)
}

// decodeRedo returns the writes in a redo record, stopping at the first entry that is incomplete or has a wrong
// checksum. after is the number of writes that the store had made before the first of them.
func decodeRedo(data []byte) (after uint64, writes [][]byte) {
	const headerSize, entryHeaderSize = redoSaltSize + 8, 8
	if len(data) < headerSize {
		return 0, nil
	}
	after, checksum := binary.BigEndian.Uint64(data[redoSaltSize:]), crc32.Checksum(data[:headerSize], castagnoli)
	for rest := data[headerSize:]; len(rest) > entryHeaderSize; {
		size, want := binary.BigEndian.Uint32(rest), binary.BigEndian.Uint32(rest[4:])
		if rest = rest[entryHeaderSize:]; size == 0 || uint64(size) > uint64(len(rest)) {
			break
		}
		if checksum = crc32.Update(checksum, castagnoli, rest[:size]); checksum != want {
			break
		}
		writes, rest = append(writes, rest[:size]), rest[size:]
	}
	return after, writes
}

// commitUnsynced is like commit, but adds to the redo record instead of syncing. It does not update the sync
// record, which must never be ahead of what is durable.
func (s *Store) commitUnsynced(b *pebble.Batch, next Summary) error {
	put(b, summaryKey(), next.encode())
	var data []byte
	if s.unsynced == nil {
		s.unsynced, data = beginRedo(next.writes - 1)
	}
	data = s.unsynced.appendEntry(data, b.Repr())
	offset := syncRecordSize + s.unsynced.size
	s.unsynced.size += int64(len(data))
	err := s.apply(b, pebble.NoSync)
	if err == nil {
		_, err = s.witness.WriteAt(data, offset)
	}
	if err != nil {
		return s.fail(err)
	}
	return nil
}

// recoverUnsynced applies those writes of the redo record that Pebble lacks, and reports whether there were
// any. A read-only store applies them only in memory, so that its reads see them although the disk is
// unchanged.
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
	after, writes := decodeRedo(data[min(len(data), syncRecordSize):])
	if s.summary.writes < after || s.summary.writes-after >= uint64(len(writes)) {
		return false, nil
	}
	b := s.db.NewIndexedBatch()
	for _, write := range writes[s.summary.writes-after:] {
		var one pebble.Batch
		if err := one.SetRepr(write); err != nil {
			return false, err
		}
		if err := b.Apply(&one, nil); err != nil {
			return false, err
		}
	}
	if s.opts.ReadOnly {
		s.reader = b
		return true, nil
	}
	return true, s.sync(b)
}
