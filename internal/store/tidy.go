package store

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Horizon is how far every member has come, and so what none will ask for again.
type Horizon struct {
	Passed uint64   // the position in our log that all peers have on disk
	Acked  []uint64 // for each sender, the slot up to which all members have ACKed
}

// Tidy removes log frames behind the horizon, and history behind it that is over
// Options.Retain. It writes nothing if there is nothing to remove, and leaves for
// the next call what is more than a bounded amount of work.
func (s *Store) Tidy(h Horizon) error {
	var next Summary
	var b *pebble.Batch
	before := s.Summary()
	err := s.patience.persist(func() error {
		next, b = s.draft(), s.db.NewBatch()
		if err := s.trimLog(b, &next, h.Passed); err != nil {
			return err
		}
		return s.prune(b, &next, h.Acked)
	})
	if err != nil || next.LogFloor == before.LogFloor && next.prunedBatches == before.prunedBatches {
		return err
	}
	// Readers learn of it first, so that they never take pruning for damage.
	s.reveal(next, nil)
	if err := s.commit(b, next); err != nil {
		return err
	}
	if next.prunedBatches > before.prunedBatches {
		return s.sweep()
	}
	return nil
}

// Excess returns by how many bytes history is over Options.Retain. A little is let
// pass, so that pruning goes in steps and not at every delivery.
func (s *Store) Excess() int64 {
	excess := int64(s.Summary().HistoryBytes) - s.opts.Retain
	if s.opts.Retain == 0 || excess <= s.opts.Retain/32 {
		return 0
	}
	return excess
}

func (s *Summary) oldestKey() []byte { return historyKey(s.Oldest-1, s.prunedBatches+1) }

// NextToPrune returns the oldest batch kept, and how much of our log a peer must
// have passed before it can go.
func (s *Store) NextToPrune() (slot protocol.Slot, passed uint64, err error) {
	summary := s.Summary()
	err = s.patience.persist(func() error {
		return s.scan(summary.oldestKey(), func(key []byte, r *codec.Reader) bool {
			oldest := decodeBatch(key, r, s.members)
			slot, passed = oldest.Slot, oldest.logEnd
			return false
		})
	})
	return slot, passed, err
}

func (s *Store) prune(pending *pebble.Batch, next *Summary, acked []uint64) error {
	if s.Excess() == 0 {
		return nil
	}
	before := s.Summary()
	err := s.scan(before.oldestKey(), func(key []byte, r *codec.Reader) bool {
		b := decodeBatch(key, r, s.members)
		// A member that got a batch of ours by repair has ACKed it, yet must still be
		// sent its INIT to read on in our log. Hence the wait for the floor.
		if b.Slot.Number > acked[b.Slot.Sender] || b.logEnd > next.LogFloor {
			return false
		}
		next.Senders[b.Slot.Sender].pruned = b.Slot.Number
		next.Oldest, next.prunedBatches, next.sweepTo = b.lastIndex()+1, b.ordinal, b.segment
		next.HistoryBytes -= b.weight()
		return next.prunedBatches-before.prunedBatches < tidyLimit && next.HistoryBytes > uint64(s.opts.Retain)
	})
	if err != nil || next.prunedBatches == before.prunedBatches {
		return err
	}
	removeRange(pending, before.oldestKey(), next.oldestKey())
	for sender := range next.Senders {
		if from, to := before.Senders[sender].pruned, next.Senders[sender].pruned; to > from {
			removeRange(pending,
				ciphertextKey(protocol.Slot{Sender: sender, Number: from + 1}),
				ciphertextKey(protocol.Slot{Sender: sender, Number: to + 1}))
		}
	}
	return nil
}

// sweep deletes the segments that hold only pruned ciphertexts. A file goes before
// its record, so a crash cannot leave one that nobody knows of.
func (s *Store) sweep() error {
	var next Summary
	dead, err := persistFor(&s.patience, func() ([]uint64, error) {
		next = s.draft()
		return s.deadSegments(&next)
	})
	if err != nil || len(dead) == 0 {
		return err
	}
	if err := s.segments.remove(dead); err != nil {
		return s.fail(err)
	}
	b := s.db.NewBatch()
	for _, number := range dead {
		remove(b, segmentKey(number))
	}
	s.reveal(next, nil)
	return s.commit(b, next)
}

// deadSegments also takes their size off next.
func (s *Store) deadSegments(next *Summary) (dead []uint64, err error) {
	err = s.scan(segmentKey(0), func(key []byte, r *codec.Reader) bool {
		number, record := numberIn(key, 0), decodeSegmentRecord(r, s.members)
		if number > next.sweepTo || s.segments.file != nil && number == s.segments.number {
			return false
		}
		for sender, highest := range record.highest {
			if highest > next.Senders[sender].pruned {
				return true
			}
		}
		dead = append(dead, number)
		next.SegmentBytes -= record.size
		return true
	})
	return dead, err
}
