package store

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Copied is a batch from before this store began, which a newcomer has copied from other members. Its Index
// is not used.
type Copied struct {
	Listed
	Author   int
	Data     []byte
	Unproven bool
}

// Uncopied returns, for each author, the highest seq that a newcomer's store still has to copy from other
// members. The copying goes from newer messages to older ones, so the seq falls towards zero. The result has an
// entry for each author of the epochs up to the one in which this store began.
func (s *Store) Uncopied() []uint64 { return slices.Clone(s.Summary().uncopied) }

// Room returns how many more bytes of history fit in Options.Retain.
func (s *Store) Room() int64 {
	if s.opts.Retain == 0 {
		return math.MaxInt64
	}
	return max(s.opts.Retain-int64(s.Summary().HistoryBytes), 0)
}

// InsertCopied adds copied batches, given newest first, at the indexes just below [Summary.Oldest]. It adds
// all of them or none. If done is true, it also ends the copying. It blocks Commit only during its last sync.
func (s *Store) InsertCopied(batches []Copied, done bool) error {
	return s.insertCopies(batches, done, false)
}

// Abandon ends the copying, and records that the copying was incomplete.
func (s *Store) Abandon() error { return s.insertCopies(nil, true, true) }

func (s *Store) insertCopies(batches []Copied, done, abandoned bool) error {
	s.inserting.Lock()
	defer s.inserting.Unlock()
	if err := s.checkWritable(); err != nil {
		return err
	}
	// No write lock is needed yet: during the copying, nothing else changes Oldest or the uncopied seqs.
	inserted, uncopied, err := assignIndexes(s.Summary(), batches)
	if err != nil {
		return fmt.Errorf("placing copied history: %w", err)
	}
	pending := s.db.NewBatch()
	appended, err := s.putCopies(pending, inserted, batches)
	if err == nil && done {
		err = s.copies.close()
	}
	if err != nil {
		return s.failUnlessClosed(err)
	}
	record := appendNumbers(nil, uncopied...)
	if abandoned {
		record = codec.AppendBool(record, true)
	}
	put(pending, uncopiedKey(), record)

	if err := s.beginWrite(); err != nil {
		return err
	}
	defer s.endWrite()
	next := s.draft()
	next.uncopied, next.Copying, next.Abandoned = uncopied, !done, abandoned
	next.SegmentBytes += appended
	for i, b := range inserted {
		next.Oldest = b.FirstIndex
		next.HistoryBytes += b.retainedBytes()
		if batches[i].Unproven {
			next.Unproven++
		}
	}
	if err := s.commit(pending, next); err != nil {
		return err
	}
	s.reveal(next, nil)
	if done {
		return s.sweep(next.segment) // remove any segments that a crash left empty
	}
	return nil
}

// assignIndexes numbers the batches' messages downwards from the oldest index in the history, and returns the
// new value of [Store.Uncopied]. It fails unless each batch ends at the highest seq of its author that is still
// to be copied.
func assignIndexes(summary Summary, batches []Copied) (inserted []Batch, uncopied []uint64, err error) {
	if !summary.Copying {
		return nil, nil, errors.New("the store is not copying")
	}
	uncopied, oldest := slices.Clone(summary.uncopied), summary.Oldest
	for _, c := range batches {
		member, messages := -1, uint64(c.Messages)
		if c.Epoch < summary.Since {
			member = slices.Index(summary.membership.Epochs[c.Epoch].Authors, c.Author)
		}
		switch {
		case member < 0:
			return nil, nil, fmt.Errorf("author %d is no member of an epoch %d that came before this store", c.Author, c.Epoch)
		case c.Messages < 1 || c.Messages > batch.MaxMessages || len(c.Data) == 0 || len(c.Data) > maxExtent:
			return nil, nil, fmt.Errorf("no batch has %d messages in %d bytes", c.Messages, len(c.Data))
		case c.Slot == 0 || c.Slot == math.MaxUint64:
			return nil, nil, fmt.Errorf("there is no slot %d", c.Slot)
		case messages > uncopied[c.Author] || c.FirstSeq != uncopied[c.Author]-messages+1:
			return nil, nil, fmt.Errorf("author %d is copied down to seq %d, which %d messages from seq %d do not meet",
				c.Author, uncopied[c.Author]+1, c.Messages, c.FirstSeq)
		}
		uncopied[c.Author] -= messages
		oldest -= messages
		inserted = append(inserted, Batch{
			Delivery: Delivery{Slot: protocol.Slot{Sender: member, Number: c.Slot}, Key: c.Key, Messages: c.Messages, Size: len(c.Data)},
			Epoch:    c.Epoch, Author: c.Author, FirstIndex: oldest, FirstSeq: c.FirstSeq,
		})
	}
	return inserted, uncopied, nil
}

// putCopies adds the batches' records to pending. It appends large ciphertexts to segment files and syncs
// those, and returns how many bytes it appended.
func (s *Store) putCopies(pending *pebble.Batch, inserted []Batch, batches []Copied) (appended uint64, err error) {
	for i, b := range inserted {
		record := ciphertextRecord{Ciphertext: keys.Ciphertext{Data: batches[i].Data, Digest: batches[i].Digest}}
		if b.Size > inlineLimit {
			if err := s.makeRoomForCopy(pending, b.Epoch); err != nil {
				return 0, err
			}
			if record.extent, err = s.copies.append(b.Slot, record.Data); err != nil {
				return 0, err
			}
			record.Data, b.segment = nil, record.extent.segment
			appended += uint64(b.Size)
		}
		put(pending, scope(b.Epoch).ciphertextKey(b.Slot), record.encode())
		putBatch(pending, &b)
	}
	return appended, s.copies.finish(pending)
}

func (s *Store) makeRoomForCopy(pending *pebble.Batch, epoch uint64) error {
	if s.copies.hasRoom(epoch) {
		return nil
	}
	if err := s.copies.finish(pending); err != nil {
		return err
	}
	members := len(s.Membership().Epochs[epoch].Authors)
	number, err := s.reserveSegment(epoch, members, 0)
	if err != nil {
		return err
	}
	return s.copies.begin(number, epoch, members)
}

func (s *Store) failUnlessClosed(err error) error {
	if errors.Is(err, ErrClosed) {
		return err
	}
	return s.fail(err)
}
