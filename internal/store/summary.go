package store

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// A Summary is the extent of what is on disk. Every write stores a new one.
type Summary struct {
	writes uint64 // since the store was made

	Epoch uint64 // the latest, of which the log and the senders below speak
	Since uint64 // the epoch in which this store began

	// The frames of our log after LogFloor are kept, up to LogEnd.
	LogFloor, LogEnd uint64
	logHash          wire.Hash // at LogEnd

	Published uint64 // our messages that have been accepted
	Own       uint64 // those of them that are delivered
	keyless   uint64 // those that format 1 sealed, without storing their keys
	queued    uint64 // those in the publish queue, which are the last

	// The messages from index Oldest are kept, up to Delivered.
	Oldest, Delivered uint64
	HistoryBytes      uint64 // what they count for against Options.Retain
	batches           uint64 // delivered here, garbage too
	prunedBatches     uint64 // of those

	Copying  bool   // history from before Since may still be placed below Oldest
	Unproven uint64 // batches that were placed without proof of their order

	SegmentBytes uint64
	segment      uint64 // the newest segment's number
	sweepTo      uint64 // no later segment holds a pruned ciphertext

	Senders []Sender // shared between copies, and never changed

	// These change rarely, so they have records of their own. They are shared too.
	membership *membership.History
	uncopied   []uint64
	Abandoned  bool // the copying was given up before it had come to its end
}

// A Sender is one member's part of the history.
type Sender struct {
	Seq       uint64 // of its last delivered message
	delivered uint64 // its last delivered slot
	pruned    uint64 // its last slot whose ciphertext is gone
}

// Summary returns the extent of what is synced.
func (s *Store) Summary() Summary {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.summary
}

// Membership returns the record of all epochs up to the latest.
func (s *Store) Membership() *membership.History {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.summary.membership
}

// draft returns a copy of the summary that the next write may change.
func (s *Store) draft() Summary {
	summary := s.Summary()
	summary.Senders = slices.Clone(summary.Senders)
	summary.writes++
	return summary
}

// enterEpoch begins the last epoch of c.
func (s *Summary) enterEpoch(c *membership.History) {
	s.membership, s.Epoch = c, c.Latest()
	s.LogFloor, s.LogEnd, s.logHash = 0, 0, wire.Hash{}
	seqs, authors := c.Seqs(), c.Epochs[s.Epoch].Authors
	s.Senders = make([]Sender, len(authors))
	for member, author := range authors {
		s.Senders[member].Seq = seqs[author]
	}
}

// The record begins with all that format 1 had.

func (s *Summary) firstCounters() []*uint64 {
	return []*uint64{
		&s.writes, &s.LogFloor, &s.LogEnd, &s.Published, &s.Oldest, &s.Delivered, &s.HistoryBytes,
		&s.batches, &s.prunedBatches, &s.SegmentBytes, &s.segment, &s.sweepTo,
	}
}

func (s *Summary) laterCounters() []*uint64 {
	return []*uint64{&s.Since, &s.Own, &s.keyless, &s.queued, &s.Unproven}
}

func (s *Summary) encodeFormat1() []byte {
	b := append(make([]byte, 0, 128+12*len(s.Senders)), s.logHash[:]...)
	for _, counter := range s.firstCounters() {
		b = appendNumbers(b, *counter)
	}
	for _, sender := range s.Senders {
		b = appendNumbers(b, sender.Seq, sender.pruned)
	}
	return b
}

func (s *Summary) encode() []byte {
	b := s.encodeFormat1()
	for _, counter := range s.laterCounters() {
		b = appendNumbers(b, *counter)
	}
	for _, sender := range s.Senders {
		b = appendNumbers(b, sender.delivered)
	}
	return codec.AppendBool(b, s.Copying)
}

func (s *Summary) decodeFormat1(r *codec.Reader) {
	r.Fill(s.logHash[:])
	for _, counter := range s.firstCounters() {
		*counter = r.Uvarint()
	}
	for i := range s.Senders {
		s.Senders[i] = Sender{Seq: r.Uvarint(), pruned: r.Uvarint()}
	}
}

// decode fills in a summary that has entered the latest epoch.
func (s *Summary) decode(r *codec.Reader) {
	s.decodeFormat1(r)
	for _, counter := range s.laterCounters() {
		*counter = r.Uvarint()
	}
	for i := range s.Senders {
		s.Senders[i].delivered = r.Uvarint()
	}
	s.Copying = r.Bool()
	r.Require(s.Since <= s.Epoch)
}

// The record of a kept epoch has only what is still asked of its last summary.

func (s *Summary) encodeKept() []byte {
	b := appendNumbers(nil, s.LogFloor, s.LogEnd)
	for _, sender := range s.Senders {
		b = appendNumbers(b, sender.delivered, sender.pruned)
	}
	return b
}

func decodeKept(r *codec.Reader, members int) *Summary {
	s := &Summary{LogFloor: r.Uvarint(), LogEnd: r.Uvarint(), Senders: make([]Sender, members)}
	for i := range s.Senders {
		s.Senders[i] = Sender{delivered: r.Uvarint(), pruned: r.Uvarint()}
	}
	return s
}

func decodeNumbers(r *codec.Reader, count int) []uint64 {
	numbers := make([]uint64, count)
	for i := range numbers {
		numbers[i] = r.Uvarint()
	}
	return numbers
}

// authorsOf returns the members of the epoch that a record names. If there is no such
// epoch, the record is malformed.
func authorsOf(c *membership.History, epoch uint64, r *codec.Reader) []int {
	r.Require(epoch <= c.Latest())
	return c.Epochs[min(epoch, c.Latest())].Authors
}
