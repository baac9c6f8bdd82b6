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

// segments manages the segment files, which hold raw ciphertexts one after another. Only the records in
// Pebble say where each ciphertext lies. So a segment needs no recovery after a crash: each run simply starts
// a new file.
type segments struct {
	fs    vfs.FS
	dir   string
	limit uint64 // the size at which a new file is begun

	file           vfs.File // the file being appended to; nil until this run needs one
	active         storedSegment
	synced, padded uint64 // the offsets up to which the file is synced, and padded with zeros
}

// An extent is the location of one ciphertext in a segment file.
type extent struct {
	segment  uint64 // segments are numbered from 1
	offset   uint64
	length   int
	checksum uint32
}

// A segmentRecord says when a segment file can be deleted: once every sender's batches are pruned up to the
// highest slot that the sender has in the file.
type segmentRecord struct {
	size    uint64
	highest []uint64 // by sender
}

// A storedSegment is a segmentRecord together with the segment number and epoch from its key. All slots in a
// segment belong to one epoch.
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

// finish syncs what has been appended, and adds the segment's updated record to b.
func (s *segments) finish(b *pebble.Batch) error {
	if s.synced == s.active.size {
		return nil
	}
	put(b, s.active.key(), s.active.encode())
	return s.sync()
}

// sync syncs the segment file that is being appended to. If only a little has been appended since the last
// sync, it first pads the file with zeros. The next appends then do not make the file grow, which makes their
// syncs cheaper; see [paddedFS].
func (s *segments) sync() error {
	size := s.active.size
	if size > s.padded && size-s.synced < paddedSync && size < s.limit {
		zeros := min(paddingSize, s.limit-size)
		if err := pad(s.file, int(zeros), int64(size)); err != nil {
			return err
		}
		s.padded = size + zeros
	}
	s.synced = size
	return s.file.SyncData()
}

func (s *segments) append(slot protocol.Slot, data []byte) (extent, error) {
	e := extent{segment: s.active.number, offset: s.active.size, length: len(data), checksum: crc32.Checksum(data, castagnoli)}
	// Use WriteAt, because vfs allows Write to modify its argument, and other goroutines are reading data.
	if _, err := s.file.WriteAt(data, int64(e.offset)); err != nil {
		return extent{}, err
	}
	s.active.add(slot, len(data))
	return e, nil
}

// read returns the ciphertext at an extent, after verifying its checksum. It may run concurrently with the
// other methods.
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
