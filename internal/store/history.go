package store

import (
	"fmt"
	"sort"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Delivery is a batch that has left the head of the queue.
type Delivery struct {
	Slot     protocol.Slot
	Key      keys.BatchKey
	Messages int // zero for garbage
	Size     int // of the ciphertext
}

// A Batch is a delivery with its place in history.
type Batch struct {
	Delivery
	Epoch                uint64
	Author               int // in the membership history's roster
	FirstIndex, FirstSeq uint64

	ordinal uint64 // zero if it was copied
	logEnd  uint64 // our log's length at delivery, which is past our INIT for it
	segment uint64 // the newest segment at delivery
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

// cacheNewest keeps the newest batches at hand for the readers that keep up. It comes before
// the summary that shows them.
func (s *Store) cacheNewest(batches []Batch) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.newest = append(s.newest, batches...); len(s.newest) > 2*historyPage {
		s.newest = append(make([]Batch, 0, 3*historyPage), s.newest[len(s.newest)-historyPage:]...)
	}
}

// cachedBatches returns nothing unless the batch with that index is among the newest.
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

// Watch returns the summary, and a channel that is closed at the next delivery, Advance
// or placement, and at the end of the copying.
func (s *Store) Watch() (Summary, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.summary, s.historyGrown
}

// Batches returns a run of batches without gaps or garbage. The first holds the
// message with the given index, which must have been delivered. The caller must not change them.
//
// Unlike the reads of an epoch, this one and Plaintext do not wait for a shortage to pass.
// They return its error, and the store carries on.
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
	case len(batches) > 0: // the next call meets any damage beyond them
		return batches, nil
	case err != nil:
		return nil, s.failAt(index, index, err)
	case index < s.Summary().Oldest:
		return nil, prunedMessage(index)
	}
	return nil, s.failAt(index, index, damaged(fmt.Sprintf("message %d is missing", index)))
}

func prunedMessage(index uint64) error { return fmt.Errorf("message %d is %w", index, ErrPruned) }

// OfferPlaintext offers a committed batch's plaintext to its first reader, who then need not
// decrypt it again. It reports whether it has taken the memory, which it does only while
// some reader keeps up.
func (e *Epoch) OfferPlaintext(slot protocol.Slot, plaintext []byte) (taken bool) {
	return e.cache.offerPlaintext(slot, plaintext)
}

// Plaintext decrypts a batch into memory that the caller may keep.
func (s *Store) Plaintext(b Batch) ([]byte, error) {
	if e := s.Epoch(b.Epoch); e != nil {
		if plaintext := e.cache.takePlaintext(b.Slot); plaintext != nil {
			return plaintext, nil
		}
	}
	c, err := s.tryCiphertext(b.Epoch, b.Slot)
	switch {
	case err != nil:
		return nil, s.failAt(b.FirstIndex, b.lastIndex(), err)
	case c.Data == nil && b.FirstIndex < s.Summary().Oldest:
		return nil, prunedMessage(b.FirstIndex)
	case c.Data == nil:
		return nil, s.failAt(b.FirstIndex, b.lastIndex(), damaged(fmt.Sprintf("the ciphertext of message %d is missing", b.FirstIndex)))
	}
	plaintext, err := keys.Decrypt(b.Key, c.Data, nil)
	if err != nil {
		return nil, s.failAt(b.FirstIndex, b.lastIndex(), damaged(fmt.Sprintf("message %d does not decrypt", b.FirstIndex)))
	}
	return plaintext, nil
}
