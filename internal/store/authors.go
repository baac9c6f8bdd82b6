package store

import (
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A historyRef identifies a batch's history record. The store keeps it in an author record, whose key is the
// batch's author and last seq. So the batch that holds a given seq can be found without scanning the history.
// Every batch has an author record, except garbage batches, which hold no messages.

type historyRef struct{ lastIndex, ordinal, epoch uint64 }

func (p historyRef) key() []byte { return historyKey(p.lastIndex, p.ordinal, p.epoch) }

func (p historyRef) encode() []byte {
	return appendNumbers(make([]byte, 0, 16), p.lastIndex, p.ordinal, p.epoch)
}

func (p *historyRef) decode(r *codec.Reader) {
	*p = historyRef{r.Uvarint(), r.Uvarint(), r.Uvarint()}
}

// Listed describes a batch in the list that one member gives to another that is copying history.
type Listed struct {
	Epoch, Slot, FirstSeq uint64
	Messages              int
	Digest                protocol.Digest
	Key                   keys.BatchKey
	Index                 uint64 // of the batch's first message, at the member that made the list
}

// List returns up to limit consecutive batches of one author, newest first, leaving out garbage. The first
// batch is the one that holds seq upTo. If this store does not have that seq, the list is empty.
//
// If the system is short of file descriptors or memory, List and Stored return that error and do not wait.
func (s *Store) List(author int, upTo uint64, limit int) ([]Listed, error) {
	var list []Listed
	for seq := upTo; seq > 0 && len(list) < limit; {
		entry, found, err := s.listed(author, seq)
		if err != nil {
			return nil, err
		}
		if !found {
			break
		}
		list, seq = append(list, entry), entry.FirstSeq-1
	}
	return list, nil
}

func (s *Store) listed(author int, seq uint64) (entry Listed, found bool, err error) {
	summary := s.Summary()
	if author < 0 || author >= len(summary.membership.Roster) {
		return Listed{}, false, nil
	}
	b, found, err := s.holding(&summary, author, seq)
	if err != nil || !found {
		return Listed{}, false, err
	}
	entry = Listed{Epoch: b.Epoch, Slot: b.Slot.Number, FirstSeq: b.FirstSeq, Messages: b.Messages, Key: b.Key, Index: b.FirstIndex}
	found, err = s.get(scope(b.Epoch).ciphertextKey(b.Slot), func(r *codec.Reader) {
		r.Fill(entry.Digest[:])
		r.Rest()
	})
	if err == nil && !found {
		err = s.checkPruned(b.lastIndex())
	}
	return entry, found, err
}

// holding returns the batch that holds an author's seq. It finds none if that message is undelivered or
// pruned.
func (s *Store) holding(summary *Summary, author int, seq uint64) (b Batch, found bool, err error) {
	ref, err := s.refOf(author, seq)
	if err != nil {
		return Batch{}, false, err
	}
	if b, found, err = s.tryBatchAt(summary, ref); err != nil {
		err = s.failAt(s.firstUnreadable(ref.lastIndex), ref.lastIndex, err)
	}
	return b, found && b.FirstSeq <= seq, err
}

// tryBatchAt returns the batch that an author record leads to, if that is delivered and kept.
func (s *Store) tryBatchAt(summary *Summary, ref historyRef) (b Batch, found bool, err error) {
	if ref.lastIndex < summary.Oldest || ref.lastIndex > summary.Delivered {
		return Batch{}, false, nil
	}
	found, err = s.tryGet(ref.key(), func(r *codec.Reader) { b = decodeBatch(ref.key(), r, summary.membership) })
	if err == nil && !found && ref.lastIndex >= s.Summary().Oldest {
		err = missingRecord(ref.lastIndex)
	}
	return b, found, err
}

// refOf returns the reference to an author's first batch that ends at or after seq, or zero if there is none.
func (s *Store) refOf(author int, seq uint64) (ref historyRef, err error) {
	err = s.tryScanTo(authorKey(author, seq), authorKey(author+1, 0), func(_ []byte, r *codec.Reader) bool {
		ref.decode(r)
		return false
	})
	if err == nil || errors.Is(err, ErrClosed) || osfile.IsTransient(err) {
		return ref, err
	}
	return ref, s.fail(fmt.Errorf("%w; the records there lead from seqs to indexes, so reading by cursor fails, but an export from index %d does not need them",
		classify(err), s.Summary().Oldest))
}

// checkPruned is called when a record of the message at index is missing. It returns nil if the message has
// just been pruned. Otherwise the record is lost, and the store fails.
func (s *Store) checkPruned(index uint64) error {
	if index < s.Summary().Oldest {
		return nil
	}
	return s.failAt(s.firstUnreadable(index), index, missingRecord(index))
}

func missingRecord(index uint64) error {
	return damaged(fmt.Sprintf("a record of message %d is missing", index))
}

// Stored returns the ciphertext of a delivered batch, or nil if this store has no such batch. The caller must
// not change the result.
func (s *Store) Stored(author int, epoch, slot uint64) ([]byte, error) {
	c := s.Membership()
	if author < 0 || author >= len(c.Roster) {
		return nil, nil
	}
	member, listed := c.Number(epoch, c.Roster[author].ID)
	if !listed {
		return nil, nil
	}
	// While an epoch is running, and until it is deleted, the store also holds its undelivered batches. Those
	// must not be returned. Of an epoch that was deleted, or copied from other members, the store holds only
	// delivered batches.
	if e := s.Epoch(epoch); e != nil && slot > e.sender(member).delivered {
		return nil, nil
	}
	stored, err := s.ciphertext(epoch, protocol.Slot{Sender: member, Number: slot})
	return stored.Data, err
}
