package store

import (
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
)

// A store of format 1 is always in epoch 0. It lacks the membership history, the author records and the last
// fields of the summary. The migration adds those, and rewrites no other record.

var errMigrationStopped = errors.New("stopped while moving it to the new format; the next start goes on from there")

// loadFormat1 loads the summary of a store of format 1, with enough filled in to read the history.
func (s *Store) loadFormat1() error {
	g := s.opts.Group
	if g.Epoch() > 0 {
		return fmt.Errorf("it is from before the group's first change of members, but the home is in epoch %d; put the current data folder back", g.Epoch())
	}
	s.summary.enterEpoch(membership.New(g))
	if err := s.require(summaryKey(), "summary", s.summary.decodeFormat1); err != nil {
		return err
	}
	if self, listed := s.summary.membership.Number(0, s.opts.Member); listed {
		s.summary.Own = s.summary.Senders[self].Seq
	}
	s.summary.keyless, s.summary.uncopied = s.summary.Published, make([]uint64, g.Size())
	return nil
}

// A migration records how far through the history the migration from format 1 has come, so that it can resume
// after a stop.
type migration struct {
	lastIndex, ordinal uint64
	delivered          []uint64 // each sender's last slot so far
}

func (m *migration) encode() []byte {
	return appendNumbers(appendNumbers(nil, m.lastIndex, m.ordinal), m.delivered...)
}

func (m *migration) decode(r *codec.Reader) {
	m.lastIndex, m.ordinal, m.delivered = r.Uvarint(), r.Uvarint(), decodeNumbers(r, len(m.delivered))
}

func (s *Store) migrate() error {
	next := s.draft()
	m := migration{lastIndex: next.Oldest - 1, ordinal: next.prunedBatches}
	for _, sender := range next.Senders {
		m.delivered = append(m.delivered, sender.pruned)
	}
	if _, err := s.get(migrationKey(), m.decode); err != nil {
		return err
	}
	for {
		if s.opts.Progress != nil {
			s.opts.Progress(m.ordinal-next.prunedBatches, next.batches-next.prunedBatches)
		}
		if m.ordinal >= next.batches {
			break
		}
		if err := s.migrateStep(&m); err != nil {
			return err
		}
	}
	for member, slot := range m.delivered {
		next.Senders[member].delivered = slot
	}
	b := s.db.NewBatch()
	remove(b, migrationKey())
	put(b, membershipKey(), next.membership.Append(nil))
	if err := s.commit(b, next); err != nil {
		return err
	}
	s.summary = next
	return nil
}

// migrateStep adds the author records for the next batches of history. It leaves the summary in format 1.
func (s *Store) migrateStep(m *migration) error {
	select {
	case <-s.opts.Stop:
		return errMigrationStopped
	default:
	}
	pending, from := s.db.NewBatch(), m.ordinal
	err := s.scan(historyKey(m.lastIndex, m.ordinal+1, 0), func(key []byte, r *codec.Reader) bool {
		b := decodeBatch(key, r, s.summary.membership)
		if b.ordinal != m.ordinal+1 {
			return false
		}
		putAuthorRecord(pending, &b)
		m.lastIndex, m.ordinal, m.delivered[b.Slot.Sender] = b.lastIndex(), b.ordinal, b.Slot.Number
		return m.ordinal-from < migrationStep
	})
	if err != nil {
		return err
	}
	if m.ordinal == from {
		return damaged(fmt.Sprintf("the batch after message %d is missing", m.lastIndex))
	}
	put(pending, migrationKey(), m.encode())
	return s.sync(pending)
}

// formerVoidKey is the key under which format 2 kept the plaintext of a void batch, which is a batch of ours
// that was still undelivered when its epoch ended. Positions count from 1, and the highest is the oldest batch.
// In format 2, Summary.queued counted these records and not their messages.
func formerVoidKey(position uint64) []byte { return withNumber([]byte{'O'}, position) }

// migrateVoidBatches moves the void batches of format 2 into the publish queue, in one write.
func (s *Store) migrateVoidBatches() error {
	next, b, found := s.draft(), s.db.NewBatch(), uint64(0)
	next.queued = 0
	err := s.scan(formerVoidKey(0), func(key []byte, r *codec.Reader) bool {
		found++
		r.Require(numberIn(key, 0) == found && putFirstInQueue(b, &next, QueueVersion, r.Rest()) == nil)
		remove(b, key)
		return true
	})
	if err != nil || found == 0 {
		return err
	}
	if found != s.summary.queued {
		return damaged("a batch that is to be sealed again is missing")
	}
	if err := s.commit(b, next); err != nil {
		return err
	}
	s.summary = next
	return nil
}
