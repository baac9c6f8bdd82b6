package store

import (
	"bytes"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// The methods in this file translate between indexes and seqs. They use the author records, and so need not
// scan the history. Like Batches, they do not wait for a shortage of descriptors or memory to end.

// LastSeqs returns the last delivered seq of each author.
func (s *Summary) LastSeqs() []uint64 {
	seqs := s.membership.Seqs()
	for member, author := range s.membership.Epochs[s.Epoch].Authors {
		seqs[author] = s.Senders[member].Seq
	}
	return seqs
}

// indexOf returns the index of an author's message with the given seq, or zero if the store does not have
// that message.
func (s *Store) indexOf(summary *Summary, author int, seq uint64) (uint64, error) {
	b, found, err := s.holding(summary, author, seq)
	if err != nil || !found {
		return 0, err
	}
	return b.FirstIndex + seq - b.FirstSeq, nil
}

// isBefore reports whether an author's message with the given seq lies below index. It reads no history
// record from below index, so that a reader can start after a damaged part of the history.
func (s *Store) isBefore(summary *Summary, author int, seq, index uint64) (bool, error) {
	if ref, err := s.refOf(author, seq); err != nil || ref.lastIndex < index {
		return true, err
	}
	at, err := s.indexOf(summary, author, seq)
	return at < index, err // a pruned message gets index 0, which is before all others
}

// FirstAfter returns the index of the first message whose seq is higher than its sender's entry in seqs. If
// there is none, it returns the index that the next delivered message will get. It fails with ErrPruned if any
// message with such a higher seq has been pruned.
func (s *Store) FirstAfter(seqs map[peer.ID]uint64) (uint64, error) {
	summary := s.Summary()
	first := summary.Delivered + 1
	for author, last := range summary.LastSeqs() {
		sender := summary.membership.Roster[author]
		if seqs[sender.ID] >= last {
			continue
		}
		index, err := s.indexOf(&summary, author, seqs[sender.ID]+1)
		if err != nil {
			return 0, err
		}
		if index == 0 {
			return 0, fmt.Errorf("seq %d of %s (%s) has been %w", seqs[sender.ID]+1, sender.Name, sender.ID, ErrPruned)
		}
		first = min(first, index)
	}
	return first, nil
}

// SeqsBefore returns, for each sender, the seq of its last delivered message below index. Senders without
// such a message are left out. It fails with ErrPruned if index has been pruned.
func (s *Store) SeqsBefore(index uint64) (map[peer.ID]uint64, error) {
	summary := s.Summary()
	if index < summary.Oldest {
		return nil, prunedMessage(index)
	}
	index = min(index, summary.Delivered+1)
	seqs, later := map[peer.ID]uint64{}, summary.Delivered+1-index
	for author, last := range summary.LastSeqs() {
		low, high := last-min(last, later), min(last, index-1)
		for low < high {
			middle := high - (high-low)/2
			before, err := s.isBefore(&summary, author, middle, index)
			if err != nil {
				return nil, err
			}
			if before {
				low = middle
			} else {
				high = middle - 1
			}
		}
		if low > 0 {
			seqs[summary.membership.Roster[author].ID] = low
		}
	}
	if index < s.Summary().Oldest { // pruning removed it during the search
		return nil, prunedMessage(index)
	}
	return seqs, nil
}

// BatchesOf returns, oldest first, the batches that hold an author's seqs above after and up to last. Those must
// have been delivered. It stops after limit batches, and fails with ErrPruned unless all of them are kept. As
// with TryPlaintext, damage does not stop the store.
func (s *Store) BatchesOf(author int, after, last uint64, limit int) (batches []Batch, _ error) {
	var refs []historyRef
	err := s.tryScanTo(authorKey(author, after+1), authorKey(author+1, 0), func(key []byte, r *codec.Reader) bool {
		var ref historyRef
		ref.decode(r)
		refs = append(refs, ref)
		return len(refs) < limit && bytes.Compare(key, authorKey(author, last)) < 0
	})
	if err != nil {
		return nil, err
	}
	summary := s.Summary()
	for _, ref := range refs {
		b, found, err := s.tryBatchAt(&summary, ref)
		if err != nil {
			return nil, err
		}
		if !found || b.FirstSeq > after+1 {
			break
		}
		batches, after = append(batches, b), b.lastSeq()
	}
	if after < last && len(batches) < limit {
		return batches, fmt.Errorf("seq %d of %s has been %w", after+1, summary.membership.Roster[author].Name, ErrPruned)
	}
	return batches, nil
}
