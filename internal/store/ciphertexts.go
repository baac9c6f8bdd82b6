package store

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Held is a ciphertext on its way to disk.
type Held struct {
	slot protocol.Slot
	keys.Ciphertext
	delivered bool // under the cache's mutex
}

// Hold makes c the ciphertext of a slot, readable at once. It stays in memory until
// the result has been passed to Commit, so the caller bounds how many are waiting.
func (s *Store) Hold(slot protocol.Slot, c keys.Ciphertext) *Held {
	held := &Held{slot: slot, Ciphertext: c}
	s.cache.pin(held)
	return held
}

// A ciphertextRecord has either the Data or, in its place, an extent.
type ciphertextRecord struct {
	keys.Ciphertext
	extent extent
}

func (c *ciphertextRecord) encode() []byte {
	b := append(append(make([]byte, 0, 128+len(c.Data)), c.Digest[:]...), c.Capsule[:]...)
	b = appendNumbers(b, c.extent.segment)
	if c.extent.segment == 0 {
		return append(b, c.Data...)
	}
	return appendNumbers(b, c.extent.offset, uint64(c.extent.length), uint64(c.extent.checksum))
}

func (c *ciphertextRecord) decode(r *codec.Reader) {
	r.Fill(c.Digest[:])
	r.Fill(c.Capsule[:])
	c.extent.segment = r.Uvarint()
	if c.extent.segment == 0 {
		c.Data = bytes.Clone(r.Rest())
		return
	}
	c.extent.offset, c.extent.length = r.Uvarint(), r.Below(maxExtent+1)
	checksum := r.Uvarint()
	r.Require(checksum <= math.MaxUint32)
	c.extent.checksum = uint32(checksum)
}

func (s *Store) putCiphertexts(b *pebble.Batch, next *Summary, held []*Held) error {
	appended := false
	for _, h := range held {
		record := ciphertextRecord{Ciphertext: h.Ciphertext}
		if len(h.Data) > inlineLimit {
			if !appended {
				if err := s.segments.makeRoom(next); err != nil {
					return err
				}
			}
			extent, err := s.segments.append(h.slot, h.Data)
			if err != nil {
				return err
			}
			record.Data, record.extent, appended = nil, extent, true
			next.SegmentBytes += uint64(len(h.Data))
		}
		put(b, ciphertextKey(h.slot), record.encode())
	}
	if !appended {
		return nil
	}
	put(b, segmentKey(next.segment), s.segments.active.encode())
	return s.segments.file.SyncData()
}

// Header returns the digest and capsule of a slot's ciphertext, or zeros if none is
// held. It spares reading a large one; Data may be nil.
func (s *Store) Header(slot protocol.Slot) (keys.Ciphertext, error) {
	record, err := persistFor(&s.patience, func() (ciphertextRecord, error) { return s.ciphertextRecord(slot) })
	return record.Ciphertext, err
}

func (s *Store) ciphertextRecord(slot protocol.Slot) (record ciphertextRecord, err error) {
	if held := s.cache.get(slot); held != nil {
		return ciphertextRecord{Ciphertext: held.Ciphertext}, nil
	}
	_, err = s.get(ciphertextKey(slot), record.decode)
	return record, err
}

// Ciphertext returns what is held for a slot; Data is nil if that is nothing. The
// caller must not change Data.
func (s *Store) Ciphertext(slot protocol.Slot) (keys.Ciphertext, error) {
	return persistFor(&s.patience, func() (keys.Ciphertext, error) { return s.ciphertext(slot) })
}

func (s *Store) ciphertext(slot protocol.Slot) (keys.Ciphertext, error) {
	record, err := s.ciphertextRecord(slot)
	if err != nil || record.extent.segment == 0 {
		return record.Ciphertext, err
	}
	record.Data, err = s.segments.read(record.extent)
	if errors.Is(err, fs.ErrNotExist) && s.isPruned(slot) {
		return keys.Ciphertext{}, nil
	} else if err != nil {
		return keys.Ciphertext{}, s.failUnlessPassing(err)
	}
	return record.Ciphertext, nil
}

// Committed is like Ciphertext for a slot that must have one, unless it is pruned.
func (s *Store) Committed(slot protocol.Slot) (keys.Ciphertext, error) {
	return persistFor(&s.patience, func() (keys.Ciphertext, error) { return s.committed(slot) })
}

func (s *Store) committed(slot protocol.Slot) (keys.Ciphertext, error) {
	c, err := s.ciphertext(slot)
	if err != nil || c.Data != nil {
		return c, err
	}
	if s.isPruned(slot) {
		return c, fmt.Errorf("slot %v is %w", slot, ErrPruned)
	}
	return c, s.fail(damaged(fmt.Sprintf("the ciphertext of slot %v is missing", slot)))
}

func (s *Store) isPruned(slot protocol.Slot) bool {
	return slot.Number <= s.Summary().Senders[slot.Sender].pruned
}
