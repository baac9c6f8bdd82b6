package store

import (
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// Every batch of history but garbage has an author record, which leads from its author
// and last seq to its history record.

type historyRef struct{ lastIndex, ordinal, epoch uint64 }

func (p historyRef) key() []byte { return historyKey(p.lastIndex, p.ordinal, p.epoch) }

func (p historyRef) encode() []byte {
	return appendNumbers(make([]byte, 0, 16), p.lastIndex, p.ordinal, p.epoch)
}

func (p *historyRef) decode(r *codec.Reader) {
	*p = historyRef{r.Uvarint(), r.Uvarint(), r.Uvarint()}
}

// Listed is a batch as one member tells another of it.
type Listed struct {
	Epoch, Slot, FirstSeq uint64
	Messages              int
	Digest                protocol.Digest
	Key                   keys.BatchKey
	Index                 uint64 // of its first message, at the member that lists it
}

// List returns up to limit of an author's batches, newest first, without gaps or
// garbage. The first holds seq upTo. If that is not here, there are none.
//
// Like Batches, this and Stored do not wait for a shortage to pass.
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

// holding returns the batch with an author's seq, if that is delivered and kept.
func (s *Store) holding(summary *Summary, author int, seq uint64) (b Batch, found bool, err error) {
	ref, err := s.refOf(author, seq)
	if err != nil || ref.lastIndex < summary.Oldest || ref.lastIndex > summary.Delivered {
		return Batch{}, false, err
	}
	found, err = s.tryGet(ref.key(), func(r *codec.Reader) { b = decodeBatch(ref.key(), r, summary.membership) })
	if err != nil {
		err = s.failAt(s.firstUnreadable(ref.lastIndex), ref.lastIndex, err)
	} else if !found {
		err = s.checkPruned(ref.lastIndex)
	}
	return b, found && b.FirstSeq <= seq, err
}

// refOf returns the place of an author's first batch that ends at or after seq, or zeros.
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

// checkPruned tells a record that has just been pruned from one that is lost.
func (s *Store) checkPruned(index uint64) error {
	if index < s.Summary().Oldest {
		return nil
	}
	return s.failAt(s.firstUnreadable(index), index, damaged(fmt.Sprintf("a record of message %d is missing", index)))
}

// Stored returns the ciphertext of a delivered batch, which the caller must not change,
// or nil if there is no such batch here.
func (s *Store) Stored(author int, epoch, slot uint64) ([]byte, error) {
	c := s.Membership()
	if author < 0 || author >= len(c.Roster) {
		return nil, nil
	}
	member, listed := c.Number(epoch, c.Roster[author].ID)
	if !listed {
		return nil, nil
	}
	// Of a deleted or copied epoch, only delivered batches are stored.
	if e := s.Epoch(epoch); e != nil && slot > e.sender(member).delivered {
		return nil, nil
	}
	stored, err := s.ciphertext(epoch, protocol.Slot{Sender: member, Number: slot})
	return stored.Data, err
}
