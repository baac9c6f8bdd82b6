package store

import (
	"bytes"
	"cmp"
	"fmt"
	"math"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Held is a ciphertext that is kept in memory on its way to disk.
type Held struct {
	Slot protocol.Slot
	keys.Ciphertext
	spooled *Spooled

	// The cache's mutex guards these.
	delivered bool
	plaintext []byte // set by OfferPlaintext, and handed to the batch's first reader
}

// Hold makes c the ciphertext of a slot, which can be read back at once. The ciphertext stays in memory at
// least until the result has been passed to Commit, so the caller must limit how many are waiting.
func (e *Epoch) Hold(slot protocol.Slot, c keys.Ciphertext) *Held {
	held := &Held{Slot: slot, Ciphertext: c}
	e.cache.pin(held)
	return held
}

// HoldSpooled is like Hold, for a ciphertext that is already in a segment file. Commit then writes only its
// location.
func (e *Epoch) HoldSpooled(c *Spooled) *Held {
	held := &Held{Slot: c.Slot, Ciphertext: c.Ciphertext, spooled: c}
	e.cache.pin(held)
	return held
}

// A ciphertextRecord is how Pebble stores a ciphertext. It has either the Data itself, or the extent where
// the data lies in a segment file.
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

// spoolRest writes to a segment file those of the held ciphertexts that are too large for Pebble and are not in
// a segment yet. It returns the ones that it wrote.
func (e *Epoch) spoolRest(held []*Held) (large []*Spooled, err error) {
	for _, h := range held {
		if h.spooled == nil && IsLarge(h.Ciphertext) {
			h.spooled = &Spooled{Slot: h.Slot, Ciphertext: h.Ciphertext}
			large = append(large, h.spooled)
		}
	}
	return large, e.Spool(large)
}

func (e *Epoch) putCiphertexts(b *pebble.Batch, held []*Held) {
	for _, h := range held {
		record := ciphertextRecord{Ciphertext: h.Ciphertext}
		if h.spooled != nil {
			record.Data, record.extent = nil, h.spooled.extent
		}
		put(b, e.ciphertextKey(h.Slot), record.encode())
	}
}

// Size returns the length of a slot's ciphertext, or zero if none is held.
func (e *Epoch) Size(slot protocol.Slot) (int, error) {
	if held := e.cache.get(slot); held != nil {
		return len(held.Data), nil
	}
	var record ciphertextRecord
	err := e.get(e.ciphertextKey(slot), record.decode)
	return max(len(record.Data), record.extent.length), err
}

// Header returns the digest and capsule of a slot's ciphertext, or zeros if none is held. It does not read a
// segment file, so Data may be nil.
func (e *Epoch) Header(slot protocol.Slot) (keys.Ciphertext, error) {
	if held := e.cache.get(slot); held != nil {
		return held.Ciphertext, e.checkKept()
	}
	var record ciphertextRecord
	err := e.get(e.ciphertextKey(slot), record.decode)
	return record.Ciphertext, err
}

// Ciphertext returns the ciphertext that is held for a slot. Data is nil if there is none. The caller must
// not change Data.
func (e *Epoch) Ciphertext(slot protocol.Slot) (keys.Ciphertext, error) {
	if held := e.cache.get(slot); held != nil {
		return held.Ciphertext, e.checkKept()
	}
	c, err := retryValue(&e.store.retrier, func() (keys.Ciphertext, error) {
		c, err := e.store.tryReadCiphertext(e.scope, slot)
		return c, e.store.failUnlessTransient(err)
	})
	return c, cmp.Or(err, e.checkKept())
}

// Committed is like Ciphertext, for a slot that has committed. A missing ciphertext is an error: ErrPruned if
// it was pruned, and otherwise damage.
func (e *Epoch) Committed(slot protocol.Slot) (keys.Ciphertext, error) {
	c, err := e.Ciphertext(slot)
	if err != nil || c.Data != nil {
		return c, err
	}
	if slot.Number <= e.sender(slot.Sender).pruned {
		return c, fmt.Errorf("slot %v is %w", slot, ErrPruned)
	}
	return c, e.store.fail(damaged(fmt.Sprintf("the ciphertext of slot %v is missing", slot)))
}

// ciphertext reads a slot's ciphertext in any epoch, even a deleted one.
func (s *Store) ciphertext(epoch uint64, slot protocol.Slot) (keys.Ciphertext, error) {
	c, err := s.tryCiphertext(epoch, slot)
	return c, s.failUnlessTransient(err)
}

func (s *Store) tryCiphertext(epoch uint64, slot protocol.Slot) (keys.Ciphertext, error) {
	if e := s.Epoch(epoch); e != nil {
		if held := e.cache.get(slot); held != nil {
			return held.Ciphertext, nil
		}
	}
	return s.tryReadCiphertext(scope(epoch), slot)
}

func (s *Store) tryReadCiphertext(epoch scope, slot protocol.Slot) (keys.Ciphertext, error) {
	var record ciphertextRecord
	key := epoch.ciphertextKey(slot)
	_, err := s.tryGet(key, record.decode)
	if err != nil || record.extent.segment == 0 {
		return record.Ciphertext, err
	}
	record.Data, err = s.segments.read(record.extent)
	if isMissing(err) {
		// A segment file is deleted only after the records that point into it. So if the record has gone too,
		// the ciphertext has just been pruned, and nothing is damaged.
		if found, err := s.tryGet(key, record.decode); !found {
			return keys.Ciphertext{}, err
		}
	}
	if err != nil {
		return keys.Ciphertext{}, err
	}
	return record.Ciphertext, nil
}
