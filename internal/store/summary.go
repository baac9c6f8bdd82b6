package store

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// A Summary is the extent of what is on disk. Every write stores a new one.
type Summary struct {
	writes uint64 // since the store was made

	// The frames of our log after LogFloor are kept, up to LogEnd.
	LogFloor, LogEnd uint64
	logHash          wire.Hash // at LogEnd

	Published uint64 // our messages that have been sealed

	// The messages from index Oldest are kept, up to Delivered.
	Oldest, Delivered uint64
	HistoryBytes      uint64 // what they count for against Options.Retain
	batches           uint64 // delivered, garbage too
	prunedBatches     uint64

	SegmentBytes uint64
	segment      uint64 // the newest segment's number
	sweepTo      uint64 // no later segment holds a pruned ciphertext

	Senders []Sender // shared between copies, and never changed
}

// A Sender is one member's part of the history.
type Sender struct {
	Seq    uint64 // of its last delivered message
	pruned uint64 // its last slot whose ciphertext is gone
}

// Summary returns the extent of what is synced.
func (s *Store) Summary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.summary
}

// draft returns a copy of the summary that the next write may change.
func (s *Store) draft() Summary {
	summary := s.Summary()
	summary.Senders = slices.Clone(summary.Senders)
	summary.writes++
	return summary
}

func (s *Summary) counters() []*uint64 {
	return []*uint64{
		&s.writes, &s.LogFloor, &s.LogEnd, &s.Published, &s.Oldest, &s.Delivered, &s.HistoryBytes,
		&s.batches, &s.prunedBatches, &s.SegmentBytes, &s.segment, &s.sweepTo,
	}
}

func (s *Summary) encode() []byte {
	b := append(make([]byte, 0, 96+8*len(s.Senders)), s.logHash[:]...)
	for _, counter := range s.counters() {
		b = appendNumbers(b, *counter)
	}
	for _, sender := range s.Senders {
		b = appendNumbers(b, sender.Seq, sender.pruned)
	}
	return b
}

func (s *Summary) decode(r *codec.Reader) {
	r.Fill(s.logHash[:])
	for _, counter := range s.counters() {
		*counter = r.Uvarint()
	}
	for i := range s.Senders {
		s.Senders[i] = Sender{Seq: r.Uvarint(), pruned: r.Uvarint()}
	}
}
