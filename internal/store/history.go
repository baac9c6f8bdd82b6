package store

import (
	"fmt"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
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
	FirstIndex, FirstSeq uint64

	ordinal uint64
	logEnd  uint64 // our log's length at delivery, which is past our INIT for it
	segment uint64 // the newest segment at delivery
}

func (b *Batch) lastIndex() uint64 { return b.FirstIndex + uint64(b.Messages) - 1 }
func (b *Batch) key() []byte       { return historyKey(b.lastIndex(), b.ordinal) }
func (b *Batch) weight() uint64    { return uint64(b.Size) + batchOverhead }

func (b *Batch) encode() []byte {
	return appendNumbers(append(make([]byte, 0, 64), b.Key[:]...),
		uint64(b.Slot.Sender), b.Slot.Number, uint64(b.Messages), uint64(b.Size), b.FirstSeq, b.logEnd, b.segment)
}

func decodeBatch(key []byte, r *codec.Reader, members int) (b Batch) {
	r.Fill(b.Key[:])
	b.Slot = protocol.Slot{Sender: r.Below(members), Number: r.Uvarint()}
	b.Messages, b.Size = r.Below(batch.MaxMessages+1), r.Below(maxExtent+1)
	b.FirstSeq, b.logEnd, b.segment = r.Uvarint(), r.Uvarint(), r.Uvarint()
	b.FirstIndex, b.ordinal = numberIn(key, 0)+1-uint64(b.Messages), numberIn(key, 1)
	return b
}

func putDeliveries(pending *pebble.Batch, next *Summary, deliveries []Delivery) {
	for _, d := range deliveries {
		sender := &next.Senders[d.Slot.Sender]
		next.batches++
		b := Batch{
			Delivery: d, FirstIndex: next.Delivered + 1, FirstSeq: sender.Seq + 1,
			ordinal: next.batches, logEnd: next.LogEnd, segment: next.segment,
		}
		next.Delivered += uint64(d.Messages)
		sender.Seq += uint64(d.Messages)
		next.HistoryBytes += b.weight()
		put(pending, b.key(), b.encode())
	}
}

// Watch returns the summary, and a channel that is closed at the next delivery.
func (s *Store) Watch() (Summary, <-chan struct{}) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.summary, s.historyGrown
}

// Batches returns a run of batches without gaps or garbage. The first holds the
// message with the given index, which must have been delivered.
//
// Unlike all other reads, this one and Plaintext do not wait for a shortage to pass.
// They return its error, and the store carries on.
func (s *Store) Batches(index uint64) ([]Batch, error) {
	var batches []Batch
	end, next := s.Summary().Delivered, index
	err := s.scan(historyKey(index, 0), func(key []byte, r *codec.Reader) bool {
		b := decodeBatch(key, r, s.members)
		if b.FirstIndex > next || b.lastIndex() > end {
			return false
		}
		if b.Messages > 0 {
			batches, next = append(batches, b), b.lastIndex()+1
		}
		return next <= end && len(batches) < historyPage
	})
	switch {
	case err != nil || len(batches) > 0:
		return batches, err
	case index < s.Summary().Oldest:
		return nil, fmt.Errorf("message %d is %w", index, ErrPruned)
	}
	return nil, s.fail(damaged(fmt.Sprintf("message %d is missing", index)))
}

// Plaintext decrypts a batch into memory that the caller may keep.
func (s *Store) Plaintext(b Batch) ([]byte, error) {
	c, err := s.committed(b.Slot)
	if err != nil {
		return nil, err
	}
	plaintext, err := keys.Decrypt(b.Key, c.Data, nil)
	if err != nil {
		return nil, s.fail(damaged(fmt.Sprintf("message %d does not decrypt", b.FirstIndex)))
	}
	return plaintext, nil
}
