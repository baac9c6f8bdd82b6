package store

import (
	"fmt"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Advance ends the latest epoch and begins its successor, in one write. The cut gives each sender's last slot
// in the ending epoch, and must match exactly what has been delivered. Our own batches in later slots were
// never delivered, so their messages return to the publish queue. If we are not a member of the successor, the
// queue is dropped.
func (s *Store) Advance(successor *keys.Group, cut []uint64) error {
	s.spooling.Lock()
	defer s.spooling.Unlock()
	if err := s.beginWrite(); err != nil {
		return err
	}
	defer s.endWrite()
	final, next, b := s.Summary(), s.draft(), s.db.NewBatch()
	if err := s.checkEnd(&final, successor, cut); err != nil {
		return fmt.Errorf("ending epoch %d: %w", final.Epoch, err)
	}
	seqs := make([]uint64, len(final.Senders))
	for member, sender := range final.Senders {
		seqs[member] = sender.Seq
	}
	next.enterEpoch(final.membership.Next(seqs, successor))
	ended, begun := s.Epoch(final.Epoch), s.newEpoch(&next, next.Epoch)
	if begun == nil {
		removeKind(b, queueKey(0))
		next.queued = 0
	} else if err := ended.requeue(b, &next); err != nil {
		return err
	}
	put(b, keptKey(final.Epoch), final.encodeKept())
	put(b, membershipKey(), next.membership.Append(nil))
	if err := s.segments.close(); err != nil { // a segment holds the ciphertexts of only one epoch
		return s.fail(err)
	}
	if err := s.commit(b, next); err != nil {
		return err
	}
	ended.cache.empty()

	s.mu.Lock()
	defer s.mu.Unlock()
	s.summary, ended.final, ended.logTail = next, &final, nil
	clear(s.inUse)
	if begun != nil {
		s.epochs[next.Epoch] = begun
	}
	wake(&s.historyGrown)
	return nil
}

func (s *Store) checkEnd(final *Summary, successor *keys.Group, cut []uint64) error {
	before := successor.Predecessor()
	if successor.Epoch() != final.Epoch+1 || before != nil && !final.membership.Holds(before) {
		return fmt.Errorf("group %s is not its successor", successor.Fingerprint())
	}
	if s.Epoch(final.Epoch) == nil {
		return fmt.Errorf("%s is not a member of it", s.opts.Member)
	}
	delivered := make([]uint64, len(final.Senders))
	for member, sender := range final.Senders {
		delivered[member] = sender.delivered
	}
	if !slices.Equal(cut, delivered) {
		return fmt.Errorf("the cut is %v, but the slots delivered are %v", cut, delivered)
	}
	return nil
}

// Kept returns the numbers of the kept epochs, in order. A kept epoch is one that has ended but has not been
// deleted.
func (s *Store) Kept() (numbers []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for number, e := range s.epochs {
		if e.final != nil {
			numbers = append(numbers, number)
		}
	}
	slices.Sort(numbers)
	return numbers
}

// Delete removes all records of an ended epoch, except its part of the history. From then on that part may be
// pruned. It is safe to call Delete again for the same epoch.
func (s *Store) Delete(number uint64) error {
	if err := s.beginWrite(); err != nil {
		return err
	}
	defer s.endWrite()
	e, next := s.Epoch(number), s.draft()
	if number >= next.Epoch {
		return fmt.Errorf("epoch %d cannot be deleted, as it has not ended", number)
	}
	if e == nil {
		return nil
	}
	b, err := retryValue(&s.retrier, e.deletion)
	if err != nil {
		return err
	}
	// Set the flag before deleting the records. A reader that misses a record then sees the flag, and does not
	// report damage.
	e.deleted.Store(true)
	if err := s.commit(b, next); err != nil {
		return err
	}
	s.mu.Lock()
	s.summary = next
	delete(s.epochs, number)
	s.mu.Unlock()
	return s.sweep(next.segment)
}

func (e *Epoch) deletion() (*pebble.Batch, error) {
	b, void := e.store.db.NewBatch(), map[uint64]uint64{}
	remove(b, keptKey(e.number()))
	for _, kind := range []byte(runningKinds) {
		removeKind(b, e.key(kind))
	}
	for member, sender := range e.final.Senders {
		from := e.ciphertextKey(protocol.Slot{Sender: member, Number: sender.delivered + 1})
		to := e.ciphertextKey(protocol.Slot{Sender: member, Number: math.MaxUint64})
		err := e.store.scanTo(from, to, func(key []byte, r *codec.Reader) bool {
			var record ciphertextRecord
			record.decode(r)
			if record.extent.segment > 0 {
				void[record.extent.segment] += uint64(record.extent.length)
			}
			remove(b, key)
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	// A segment that holds only undelivered ciphertexts can be deleted at once. A sweep deletes a segment when
	// pruning has reached the highest slots in the segment's record, so set those slots to zero.
	for number, size := range void {
		key := segmentKey(number, e.number())
		_, err := e.store.get(key, func(r *codec.Reader) {
			if record := decodeSegmentRecord(r, e.members); record.size == size {
				clear(record.highest)
				put(b, key, record.encode())
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return b, nil
}
