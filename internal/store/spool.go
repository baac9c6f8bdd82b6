package store

import (
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// IsLarge reports whether a ciphertext is too large for Pebble, and so must go to a segment file. A smaller
// one goes there only if it is passed to [Epoch.Spool].
func IsLarge(c keys.Ciphertext) bool { return len(c.Data) > inlineLimit }

// Spooled is a ciphertext that is being written, or has been written, to a segment file.
type Spooled struct {
	Slot protocol.Slot
	keys.Ciphertext
	extent extent
}

// Spool appends ciphertexts to a segment file and syncs it, without blocking Commit meanwhile. The caller must
// later pass each of them to Commit exactly once in [Write.Spooled], even one that it never passes to
// HoldSpooled, so that the store counts the space.
//
// The data is synced before its record is written, because a record must never point at bytes that a power
// cut could lose. Bytes without a record do no harm.
func (e *Epoch) Spool(spooled []*Spooled) error {
	if len(spooled) == 0 {
		return nil
	}
	s := e.store
	s.spooling.Lock()
	defer s.spooling.Unlock()
	if err := s.checkWritable(); err != nil {
		return err
	}
	if s.Summary().Epoch != e.number() {
		return fmt.Errorf("writing in epoch %d: %w", e.number(), ErrEnded)
	}
	if err := e.appendSpooled(spooled); err != nil {
		return s.failUnlessClosed(err)
	}
	return nil
}

func (e *Epoch) appendSpooled(spooled []*Spooled) (err error) {
	s := e.store
	if !s.segments.hasRoom(e.number()) {
		if s.segments.file != nil {
			s.use(s.segments.active.number, -1)
		}
		number, err := s.reserveSegment(e.number(), e.members, 1)
		if err != nil {
			return err
		}
		if err := s.segments.begin(number, e.number(), e.members); err != nil {
			return err
		}
	}
	s.use(s.segments.active.number, len(spooled))
	for _, c := range spooled {
		if c.extent, err = s.segments.append(c.Slot, c.Data); err != nil {
			return err
		}
	}
	return s.segments.sync()
}

// reserveSegment writes the record of a new segment before its file is created, so that a crash cannot leave
// a file that the store does not know of.
func (s *Store) reserveSegment(epoch uint64, members, uses int) (number uint64, err error) {
	if err := s.beginWrite(); err != nil {
		return 0, err
	}
	defer s.endWrite()
	next, b := s.draft(), s.db.NewBatch()
	next.segment++
	put(b, segmentKey(next.segment, epoch), segmentRecord{highest: make([]uint64, members)}.encode())
	if err := s.commit(b, next); err != nil {
		return 0, err
	}
	s.use(next.segment, uses)
	s.reveal(next, nil)
	return next.segment, nil
}

func (s *Store) use(segment uint64, more int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.inUse[segment] += more; s.inUse[segment] == 0 {
		delete(s.inUse, segment)
	}
}

func (s *Store) isInUse(segment uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.inUse[segment] > 0
}

// putSpooled adds spooled ciphertexts to the records of their segments.
func (e *Epoch) putSpooled(b *pebble.Batch, next *Summary, spooled []*Spooled) error {
	records := map[uint64]segmentRecord{}
	for _, c := range spooled {
		number := c.extent.segment
		record, known := records[number]
		if !known {
			err := e.get(segmentKey(number, e.number()), func(r *codec.Reader) { record = decodeSegmentRecord(r, e.members) })
			if err != nil {
				return err
			}
			if record.highest == nil {
				return damaged(fmt.Sprintf("the record of segment %d is missing", number))
			}
		}
		record.add(c.Slot, len(c.Data))
		records[number] = record
		next.SegmentBytes += uint64(len(c.Data))
		e.store.use(number, -1) // no sweep can delete the segment before this write has ended
	}
	for number, record := range records {
		put(b, segmentKey(number, e.number()), record.encode())
	}
	return nil
}
