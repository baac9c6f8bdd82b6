package store

import (
	"errors"
	"fmt"
	"sort"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Delivery is a committed batch that has been decrypted and is next in the order of delivery.
type Delivery struct {
	Slot     protocol.Slot
	Key      keys.BatchKey
	Messages int // zero for garbage, which is a ciphertext that holds no valid batch
	Size     int // of the ciphertext
}

// A Batch is a delivery together with its position in the history.
type Batch struct {
	Delivery
	Epoch                uint64
	Author               int // the sender's index in the membership history's roster
	FirstIndex, FirstSeq uint64

	ordinal uint64 // position among the batches delivered here; zero if it was copied
	logEnd  uint64 // our log's length at delivery; if the batch is ours, the frame that sent it lies within that
	segment uint64 // the number of the newest segment at delivery
}

func (b *Batch) lastIndex() uint64     { return b.FirstIndex + uint64(b.Messages) - 1 }
func (b *Batch) lastSeq() uint64       { return b.FirstSeq + uint64(b.Messages) - 1 }
func (b *Batch) ref() historyRef       { return historyRef{b.lastIndex(), b.ordinal, b.Epoch} }
func (b *Batch) retainedBytes() uint64 { return uint64(b.Size) + batchOverhead }

func (b *Batch) encode() []byte {
	return appendNumbers(append(make([]byte, 0, 64), b.Key[:]...),
		uint64(b.Slot.Sender), b.Slot.Number, uint64(b.Messages), uint64(b.Size), b.FirstSeq, b.logEnd, b.segment)
}

func decodeBatch(key []byte, r *codec.Reader, c *membership.History) (b Batch) {
	b.Epoch = numberIn(key, 2)
	authors := authorsOf(c, b.Epoch, r)
	r.Fill(b.Key[:])
	b.Slot = protocol.Slot{Sender: r.Below(len(authors)), Number: r.Uvarint()}
	b.Author = authors[b.Slot.Sender]
	b.Messages, b.Size = r.Below(batch.MaxMessages+1), r.Below(maxExtent+1)
	b.FirstSeq, b.logEnd, b.segment = r.Uvarint(), r.Uvarint(), r.Uvarint()
	b.FirstIndex, b.ordinal = numberIn(key, 0)+1-uint64(b.Messages), numberIn(key, 1)
	return b
}

func putBatch(pending *pebble.Batch, b *Batch) {
	put(pending, b.ref().key(), b.encode())
	putAuthorRecord(pending, b)
}

func putAuthorRecord(pending *pebble.Batch, b *Batch) {
	if b.Messages > 0 {
		put(pending, authorKey(b.Author, b.lastSeq()), b.ref().encode())
	}
}

func (e *Epoch) putDeliveries(pending *pebble.Batch, next *Summary, deliveries []Delivery) (shown []Batch) {
	authors := next.membership.Epochs[next.Epoch].Authors
	for _, d := range deliveries {
		sender := &next.Senders[d.Slot.Sender]
		next.batches++
		b := Batch{
			Delivery: d, Epoch: next.Epoch, Author: authors[d.Slot.Sender], FirstIndex: next.Delivered + 1, FirstSeq: sender.Seq + 1,
			ordinal: next.batches, logEnd: next.LogEnd, segment: next.segment,
		}
		next.Delivered += uint64(d.Messages)
		sender.Seq += uint64(d.Messages)
		next.HistoryBytes += b.retainedBytes()
		sender.delivered = d.Slot.Number
		putBatch(pending, &b)
		if b.Messages > 0 {
			shown = append(shown, b)
		}
		if d.Slot.Sender == e.self {
			next.Own = sender.Seq
			remove(pending, e.sealedKey(d.Slot.Number))
		}
	}
	return shown
}

// A Volume is the size of some batches.
type Volume struct{ Batches, Messages, Bytes int64 }

// Add counts more batches.
func (v *Volume) Add(batches []Batch) {
	for _, b := range batches {
		v.Batches, v.Messages, v.Bytes = v.Batches+1, v.Messages+int64(b.Messages), v.Bytes+int64(b.Size)
	}
}

// DeliveredVolume returns how much has been delivered since the store was opened.
func (s *Store) DeliveredVolume() Volume {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.volume
}

// cacheNewest keeps the newest batches in memory, for the readers that keep up. Call it before revealing the
// summary that includes them.
func (s *Store) cacheNewest(batches []Batch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.volume.Add(batches)
	if s.newest = append(s.newest, batches...); len(s.newest) > 2*historyPage {
		s.newest = append(make([]Batch, 0, 3*historyPage), s.newest[len(s.newest)-historyPage:]...)
	}
}

// cachedBatches returns the batches from the one that holds index up to the index end, from memory. It
// returns nil if the first of them is not cached.
func (s *Store) cachedBatches(index, end uint64) []Batch {
	s.mu.Lock()
	defer s.mu.Unlock()
	reaching := func(index uint64) int {
		return sort.Search(len(s.newest), func(i int) bool { return s.newest[i].lastIndex() >= index })
	}
	from, to := reaching(index), reaching(end+1)
	if from >= to || s.newest[from].FirstIndex > index {
		return nil
	}
	return s.newest[from:to:to]
}

// Watch returns the summary, and a channel that is closed when the history next changes: at a delivery, at
// Advance, when copied batches are inserted, and at the end of the copying.
func (s *Store) Watch() (Summary, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.summary, s.historyGrown
}

// Batches returns some consecutive batches, leaving out garbage. The first holds the message with the given
// index, which must have been delivered. The caller must not change the batches.
//
// Unlike the methods of [Epoch], Batches and Plaintext do not wait for a shortage of descriptors or memory to
// end. They return the error, and the store keeps running.
func (s *Store) Batches(index uint64) ([]Batch, error) {
	var batches []Batch
	summary := s.Summary()
	if index < summary.Oldest {
		return nil, prunedMessage(index)
	}
	if batches := s.cachedBatches(index, summary.Delivered); batches != nil {
		return batches, nil
	}
	end, next := summary.Delivered, index
	err := s.tryScan(historyKey(index, 0, 0), func(key []byte, r *codec.Reader) bool {
		b := decodeBatch(key, r, s.Membership())
		if r.Finish() != nil || b.FirstIndex > next || b.lastIndex() > end {
			return false
		}
		if b.Messages > 0 {
			batches, next = append(batches, b), b.lastIndex()+1
		}
		return next <= end && len(batches) < historyPage
	})
	switch {
	case len(batches) > 0: // any damage after these is reported by the next call
		return batches, nil
	case err != nil:
		return nil, s.failAt(index, index, err)
	case index < s.Summary().Oldest:
		return nil, prunedMessage(index)
	}
	return nil, s.failAt(index, index, damaged(fmt.Sprintf("message %d is missing", index)))
}

func prunedMessage(index uint64) error { return fmt.Errorf("message %d is %w", index, ErrPruned) }

// OfferPlaintext offers a committed batch's plaintext to its first reader, which then need not decrypt the
// batch again. If it returns true, the store has taken the slice and the caller must not reuse it. The store
// takes plaintexts only while some reader is keeping up.
func (e *Epoch) OfferPlaintext(slot protocol.Slot, plaintext []byte) (taken bool) {
	return e.cache.offerPlaintext(slot, plaintext)
}

// Plaintext decrypts a batch into memory that the caller may keep.
func (s *Store) Plaintext(b Batch) ([]byte, error) {
	plaintext, err := s.TryPlaintext(b)
	if err != nil && !errors.Is(err, ErrPruned) {
		return nil, s.failAt(b.FirstIndex, b.lastIndex(), err)
	}
	return plaintext, err
}

// TryPlaintext is like Plaintext, but damage does not stop the store. It is for reads on behalf of another member.
// This node's operator cannot tell that member's readers to skip the damaged batch. If their reads stopped the
// store, they would stop it again after every restart.
func (s *Store) TryPlaintext(b Batch) ([]byte, error) {
	if e := s.Epoch(b.Epoch); e != nil {
		if plaintext := e.cache.takePlaintext(b.Slot); plaintext != nil {
			return plaintext, nil
		}
	}
	c, err := s.tryCiphertext(b.Epoch, b.Slot)
	switch {
	case err != nil:
		return nil, err
	case c.Data == nil && b.FirstIndex < s.Summary().Oldest:
		return nil, prunedMessage(b.FirstIndex)
	case c.Data == nil:
		return nil, damaged(fmt.Sprintf("the ciphertext of message %d is missing", b.FirstIndex))
	}
	if s.opts.Replica {
		return c.Data, nil
	}
	plaintext, err := keys.Decrypt(b.Key, c.Data, nil)
	if err != nil {
		return nil, damaged(fmt.Sprintf("message %d does not decrypt", b.FirstIndex))
	}
	return plaintext, nil
}
