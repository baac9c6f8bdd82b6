package store

import (
	"math"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/protocol"
)

// sweep deletes the segments, up to number upTo, that no longer hold any needed ciphertext. It deletes each
// file before its record, so that a crash cannot leave a file that the store does not know of.
func (s *Store) sweep(upTo uint64) error {
	dead, err := retryValue(&s.retrier, func() ([]storedSegment, error) { return s.deadSegments(upTo) })
	if err != nil || len(dead) == 0 {
		return err
	}
	if err := s.segments.remove(dead); err != nil {
		return s.fail(err)
	}
	next, b := s.draft(), s.db.NewBatch()
	for _, segment := range dead {
		remove(b, segment.key())
		next.SegmentBytes -= segment.size
	}
	s.reveal(next, nil)
	return s.commit(b, next)
}

func (s *Store) deadSegments(upTo uint64) (dead []storedSegment, err error) {
	var idle []storedSegment
	summary := s.Summary()
	err = s.scanTo(segmentKey(0, 0), segmentKey(upTo+1, 0), func(key []byte, r *codec.Reader) bool {
		segment := storedSegment{number: numberIn(key, 0), epoch: numberIn(key, 1)}
		segment.segmentRecord = decodeSegmentRecord(r, len(authorsOf(summary.membership, segment.epoch, r)))
		copying := summary.Copying && segment.epoch < summary.Since
		if !s.isInUse(segment.number) && !copying {
			idle = append(idle, segment)
		}
		return true
	})
	if err != nil {
		return nil, err
	}
	pruned := map[uint64][]uint64{} // by epoch
	for _, segment := range idle {
		if pruned[segment.epoch] == nil {
			if pruned[segment.epoch], err = s.prunedSlots(segment.epoch, len(segment.highest)); err != nil {
				return nil, err
			}
		}
		if segment.isWithin(pruned[segment.epoch]) {
			dead = append(dead, segment)
		}
	}
	return dead, nil
}

// prunedSlots returns, for each sender, the slot up to which all its ciphertexts in the epoch are gone.
func (s *Store) prunedSlots(epoch uint64, members int) ([]uint64, error) {
	pruned, e := make([]uint64, members), s.Epoch(epoch)
	for member := range pruned {
		if e != nil {
			pruned[member] = e.sender(member).pruned
			continue
		}
		// A deleted or copied epoch has no summary that says how far it is pruned. But it gains no more
		// ciphertexts, so all slots before a sender's first remaining ciphertext record are gone for good.
		pruned[member] = math.MaxUint64
		from := scope(epoch).ciphertextKey(protocol.Slot{Sender: member})
		to := scope(epoch).ciphertextKey(protocol.Slot{Sender: member, Number: math.MaxUint64})
		err := s.scanTo(from, to, func(key []byte, r *codec.Reader) bool {
			r.Rest()
			pruned[member] = max(lastNumberIn(key), 1) - 1
			return false
		})
		if err != nil {
			return nil, err
		}
	}
	return pruned, nil
}
