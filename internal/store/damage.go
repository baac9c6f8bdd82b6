package store

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// An UnreadableError says which messages cannot be read because of damage to the history.
type UnreadableError struct {
	First, Last uint64 // indexes
	AtEnd       bool   // no later message has been delivered
	Err         error
}

func (e *UnreadableError) Unwrap() error { return e.Err }

func (e *UnreadableError) Error() string {
	which, them := fmt.Sprintf("messages %d to %d", e.First, e.Last), "them"
	if e.First == e.Last {
		which, them = fmt.Sprintf("message %d", e.First), "it"
	}
	text := fmt.Sprintf("%v; %s cannot be read here, so get %s from another member, and read on from index %d", e.Err, which, them, e.Last+1)
	if e.AtEnd {
		text += ", which is not delivered yet"
	}
	return text
}

// failAt handles a failed read of the messages from index first to index last. Like
// [Store.failUnlessTransient], it stops the store unless the error is transient. But it first finds out how far
// the damage goes, so that the store's error can name all the unreadable indexes.
func (s *Store) failAt(first, last uint64, err error) error {
	if errors.Is(err, ErrClosed) || osfile.IsTransient(err) {
		return err
	}
	if err = classify(err); errors.Is(err, fs.ErrPermission) || errors.Is(err, osfile.ErrBrokenLink) {
		return s.fail(err) // no message is lost
	}
	delivered := s.Summary().Delivered
	last = s.lastUnreadable(last, delivered)
	err = &UnreadableError{First: first, Last: last, AtEnd: last >= delivered, Err: err}
	if s.failStop.fail(err); errors.Is(s.Err(), ErrDisplaced) {
		return s.Err()
	}
	return err
}

// lastUnreadable returns the last index in the run of unreadable messages that includes bad. It searches a
// long run in growing steps, so it may count a few readable messages inside the run as lost.
func (s *Store) lastUnreadable(bad, delivered uint64) uint64 {
	good := delivered + 1
	for tries := 0; bad+1 < good; tries++ {
		if first, last, readable := s.probe(bad + searchStep(tries, good-bad)); readable {
			good = max(first, bad+1)
		} else {
			bad = min(last, good-1)
		}
	}
	return bad
}

// firstUnreadable returns the first index in the run of unreadable messages that includes bad. It is for
// reads that reached bad directly, and so do not know about the messages before it.
func (s *Store) firstUnreadable(bad uint64) uint64 {
	good := s.Summary().Oldest - 1
	for tries := 0; good+1 < bad; tries++ {
		if first, last, readable := s.probe(bad - searchStep(tries, bad-good)); readable {
			good = min(last, bad-1)
		} else {
			bad = max(first, good+1)
		}
	}
	return bad
}

// searchStep returns the size of the next step in a search for the end of the damage. The first steps are 1,
// and later ones double, but none is more than half of the remaining gap.
func searchStep(tries int, gap uint64) uint64 {
	const singleSteps = 16
	return min(uint64(1)<<min(max(tries-singleSteps, 0), 62), gap/2)
}

// probe reports whether the message at index can be read. If it finds the message's batch, first and last are
// the batch's range of indexes, for all of which the answer is the same. Otherwise both are index.
func (s *Store) probe(index uint64) (first, last uint64, readable bool) {
	var b Batch
	err := s.tryScan(historyKey(index, 0, 0), func(key []byte, r *codec.Reader) bool {
		b = decodeBatch(key, r, s.Membership())
		return b.Messages == 0
	})
	if err != nil || b.Messages == 0 || b.FirstIndex > index {
		return index, index, false
	}
	c, err := s.tryCiphertext(b.Epoch, b.Slot)
	return b.FirstIndex, b.lastIndex(), err == nil && c.Data != nil
}
