package store

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

const maxExtent = wire.MaxCiphertext

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// segments are files of bare ciphertexts, end to end. What is where is known only
// from Pebble, so nothing needs recovery after a crash: each run starts a new file.
type segments struct {
	fs    vfs.FS
	dir   string
	limit uint64 // the size at which a new file is begun

	file           vfs.File // nil until this run has needed one
	active         storedSegment
	synced, padded uint64 // how far the file is synced, and how far it has zeros
}

// An extent is the place of one ciphertext.
type extent struct {
	segment  uint64 // from 1
	offset   uint64
	length   int
	checksum uint32
}

// A segmentRecord tells when a file can go: once every sender is pruned up to its
// highest slot in there.
type segmentRecord struct {
	size    uint64
	highest []uint64 // by sender
}

// A storedSegment is a record with what its key says. Its slots are all of one epoch.
type storedSegment struct {
	segmentRecord
	number, epoch uint64
}

func (s storedSegment) key() []byte { return segmentKey(s.number, s.epoch) }

func (r *segmentRecord) add(slot protocol.Slot, length int) {
	r.size += uint64(length)
	r.highest[slot.Sender] = max(r.highest[slot.Sender], slot.Number)
}

func (r segmentRecord) isWithin(pruned []uint64) bool {
	for sender, highest := range r.highest {
		if highest > pruned[sender] {
			return false
		}
	}
	return true
}

func (r segmentRecord) encode() []byte {
	return appendNumbers(appendNumbers(nil, r.size), r.highest...)
}

func decodeSegmentRecord(r *codec.Reader, members int) segmentRecord {
	return segmentRecord{size: r.Uvarint(), highest: decodeNumbers(r, members)}
}

func (s *segments) path(number uint64) string {
	return s.fs.PathJoin(s.dir, fmt.Sprintf("%08d.seg", number))
}

func (s *segments) hasRoom(epoch uint64) bool {
	return s.file != nil && s.active.epoch == epoch && s.active.size < s.limit
}

func (s *segments) begin(number, epoch uint64, members int) error {
	if err := s.close(); err != nil {
		return err
	}
	file, err := s.fs.Create(s.path(number), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	s.file, s.active = file, storedSegment{segmentRecord{highest: make([]uint64, members)}, number, epoch}
	s.synced, s.padded = 0, 0
	return syncDir(s.fs, s.dir)
}

// finish syncs what has been appended, and adds the file's record to a write.
func (s *segments) finish(b *pebble.Batch) error {
	if s.synced == s.active.size {
		return nil
	}
	put(b, s.active.key(), s.active.encode())
	return s.sync()
}

// sync writes zeros ahead while each sync has little data, for the reason given at [paddedFS].
func (s *segments) sync() error {
	size := s.active.size
	if size > s.padded && size-s.synced < paddedSync && size < s.limit {
		zeros := padding[:min(uint64(len(padding)), s.limit-size)]
		if _, err := s.file.WriteAt(zeros, int64(size)); err != nil {
			return err
		}
		s.padded = size + uint64(len(zeros))
	}
	s.synced = size
	return s.file.SyncData()
}

func (s *segments) append(slot protocol.Slot, data []byte) (extent, error) {
	e := extent{segment: s.active.number, offset: s.active.size, length: len(data), checksum: crc32.Checksum(data, castagnoli)}
	// Unlike Write, WriteAt is not allowed to scribble on data, which others are reading.
	if _, err := s.file.WriteAt(data, int64(e.offset)); err != nil {
		return extent{}, err
	}
	s.active.add(slot, len(data))
	return e, nil
}

// read is safe alongside the other methods.
func (s *segments) read(e extent) ([]byte, error) {
	path := s.path(e.segment)
	file, err := s.fs.Open(path)
	if err != nil {
		return nil, fmt.Errorf("reading the store: %w", err)
	}
	defer file.Close()
	data := make([]byte, e.length)
	n, err := file.ReadAt(data, int64(e.offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("reading the store: %w", err)
	}
	if n < len(data) || crc32.Checksum(data, castagnoli) != e.checksum {
		return nil, damaged(fmt.Sprintf("%s fails its checksum at byte %d", path, e.offset))
	}
	return data, nil
}

func (s *segments) remove(dead []storedSegment) error {
	for _, segment := range dead {
		if err := s.fs.Remove(s.path(segment.number)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return syncDir(s.fs, s.dir)
}

func (s *segments) close() error {
	if s.file == nil {
		return nil
	}
	file := s.file
	s.file = nil
	return file.Close()
}

func syncDir(fs vfs.FS, dir string) error {
	file, err := fs.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}
