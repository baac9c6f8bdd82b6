package store

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

// A Summary holds the counters that say what the store contains. Every write stores a new summary.
type Summary struct {
	writes uint64 // writes since the store was created

	Epoch uint64 // the latest epoch, to which the log and Senders below belong
	Since uint64 // the epoch in which this store began

	// The store has the frames of our log after position LogFloor, up to LogEnd.
	LogFloor, LogEnd uint64
	logHash          wire.Hash // the log's running hash at LogEnd

	Published uint64 // the seq of our last accepted message
	Own       uint64 // the seq of our last delivered message
	keyless   uint64 // our last seq that format 1 sealed, without storing its batch key
	queued    uint64 // how many of our newest messages are in the publish queue

	// The store has the messages from index Oldest up to index Delivered.
	Oldest, Delivered uint64
	HistoryBytes      uint64 // the size of those messages, as counted against Options.Retain
	batches           uint64 // batches delivered here, including garbage
	prunedBatches     uint64 // how many of those batches are pruned

	Copying  bool   // history from before epoch Since may still be inserted below Oldest
	Unproven uint64 // copied batches that were inserted without proof of their order

	SegmentBytes uint64
	segment      uint64 // the newest segment's number
	sweepTo      uint64 // no segment with a higher number holds a pruned ciphertext

	Senders []Sender // shared between copies of the summary, so never changed in place

	// The fields below rarely change, so they are stored in records of their own. Like Senders, they are
	// shared between copies of the summary.
	membership *membership.History
	uncopied   []uint64
	Abandoned  bool // the copying was given up before it was complete
}

// A Sender says how much of one member's messages the history has.
type Sender struct {
	Seq       uint64 // the seq of its last delivered message
	delivered uint64 // its last delivered slot
	pruned    uint64 // its last slot whose ciphertext has been pruned
}

// Summary returns the store's present counters. They cover every committed write, including any that was
// [Write.Unsynced].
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

// draft returns a copy of the summary for the next write to change, with that write already counted.
func (s *Store) draft() Summary {
	summary := s.Summary()
	summary.Senders = slices.Clone(summary.Senders)
	summary.writes++
	return summary
}

// enterEpoch resets the summary's per-epoch fields for the start of the latest epoch in c.
func (s *Summary) enterEpoch(c *membership.History) {
	s.membership, s.Epoch = c, c.Latest()
	s.LogFloor, s.LogEnd, s.logHash = 0, 0, wire.Hash{}
	seqs, authors := c.Seqs(), c.Epochs[s.Epoch].Authors
	s.Senders = make([]Sender, len(authors))
	for member, author := range authors {
		s.Senders[member].Seq = seqs[author]
	}
}

// firstCounters lists the counters that format 1 had. They come first in the record in every format.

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

// decode reads a summary record. The caller must first have called enterEpoch, which sets the number of
// senders.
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

// encodeKept encodes the final summary of a kept epoch. It includes only the fields that are still needed
// after the epoch has ended.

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

// authorsOf returns the members of the epoch that the record in r names. If there is no such epoch, it marks
// the record as malformed.
func authorsOf(c *membership.History, epoch uint64, r *codec.Reader) []int {
	r.Require(epoch <= c.Latest())
	return c.Epochs[min(epoch, c.Latest())].Authors
}
