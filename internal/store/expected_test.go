package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/protocol"
)

// expected describes what a store must hold at one point of a scenario, apart from anything that has been
// pruned.
type expected struct {
	membership           *membership.History
	open                 []openEpoch
	seqs                 []uint64 // by author
	history, queue, void []plainBatch
	published, delivered uint64

	copying  bool
	uncopied int // how many batches at the start of history are not copied yet
	unproven uint64
}

// An openEpoch is an epoch that has not been deleted. Everything that it should hold can be derived from its
// number and its count of commits.
type openEpoch struct{ number, commits uint64 }

func (e openEpoch) text(commit uint64) []byte { return fmt.Append(nil, e.number, commit) }

func (e openEpoch) frame(commit uint64) protocol.Frame {
	return protocol.Frame{Kind: protocol.Ready, Slot: protocol.Slot{Number: commit}, Digest: protocol.Digest{byte(e.number)}}
}

func (x expected) clone() expected {
	x.open, x.seqs = slices.Clone(x.open), slices.Clone(x.seqs)
	return x // the other lists are never changed in place
}

func differ[T any](what string, got, want T) error {
	if reflect.DeepEqual(got, want) {
		return nil
	}
	return fmt.Errorf("%w: %s is %.40v, not %.40v", errWrong, what, fmt.Sprint(got), fmt.Sprint(want))
}

func (x expected) verify(s *Store) error {
	summary := s.Summary()
	self, _ := x.membership.Author(s.opts.Member)
	var seqs, wantSeqs, kept []uint64
	for _, sender := range summary.Senders {
		seqs = append(seqs, sender.Seq)
	}
	for _, author := range x.membership.Epochs[x.membership.Latest()].Authors {
		wantSeqs = append(wantSeqs, x.seqs[author])
	}
	for _, e := range x.open {
		if e.number < x.membership.Latest() {
			kept = append(kept, e.number)
		}
	}
	err := cmp.Or(
		differ("the membership history", s.Membership().Append(nil), x.membership.Append(nil)),
		differ("the summary",
			[]uint64{summary.Epoch, summary.Published, summary.Own, summary.Delivered, summary.Unproven},
			[]uint64{x.membership.Latest(), x.published, x.seqs[self], x.delivered, x.unproven}),
		differ("the seqs", seqs, wantSeqs),
		differ("copying", summary.Copying, x.copying),
		differ("what is kept", s.Kept(), kept),
		differ("being a member", latest(s) != nil, x.membership.Lists(summary.Epoch, s.opts.Member)))
	if err != nil {
		return err
	}
	for _, e := range x.open {
		err = cmp.Or(err, e.verify(s.Epoch(e.number)))
	}
	return cmp.Or(err, x.verifyQueue(s), x.verifyHistory(s), s.Err())
}

func (want openEpoch) verify(e *Epoch) error {
	statements, _ := e.Statements()
	floor, end, _ := e.LogBounds()
	err := differ("the number of statements and frames", []uint64{uint64(len(statements)), end}, []uint64{want.commits, want.commits})
	if err != nil || end == 0 {
		return err
	}
	for i, statement := range statements {
		err = cmp.Or(err, differ("a statement", statement, want.text(uint64(i+1))))
	}
	for ; floor < end; floor++ {
		entries, readErr := e.LogEntries(floor)
		if readErr != nil {
			return readErr
		}
		err = cmp.Or(err, differ("a frame", entries[0].Frame, want.frame(floor+1)))
	}
	record, loadErr := e.Load([]byte("last"))
	cursor, cursorErr := e.Cursor(0)
	mark, markErr := e.Mark(0)
	return cmp.Or(err, loadErr, cursorErr, markErr,
		differ("the record", record, want.text(end)), differ("the cursor", cursor.Position, end), differ("the mark", mark.Position, end))
}

func (x expected) verifyQueue(s *Store) error {
	if latest(s) == nil {
		return nil
	}
	var want []Queued
	for _, b := range x.queue {
		want = append(want, b.entry())
	}
	got, _, err := latest(s).Queue()
	err = cmp.Or(err, differ("the publish queue", got, want))
	return err
}

func (x expected) verifyHistory(s *Store) error {
	oldest, inserted := s.Summary().Oldest, x.delivered+1
	if x.uncopied < len(x.history) {
		inserted = x.history[x.uncopied].Index
	}
	if oldest < inserted || oldest > inserted && (s.opts.Retain == 0 || x.copying) {
		return differ("the oldest", oldest, inserted)
	}
	lists, uncopied := make([][]Listed, len(x.seqs)), make([]uint64, len(x.seqs))
	var err error
	for i, b := range x.history {
		if i < x.uncopied {
			uncopied[b.Author] += uint64(b.Messages)
		}
		if b.Index < oldest {
			err = cmp.Or(err, b.verifyAbsent(s))
			continue
		}
		lists[b.Author] = slices.Insert(lists[b.Author], 0, b.Listed)
		err = cmp.Or(err, b.verify(s))
	}
	for author, want := range lists {
		list, listErr := s.List(author, x.seqs[author], len(x.history)+1)
		beyond, beyondErr := s.List(author, x.seqs[author]+1, 1)
		err = cmp.Or(err, listErr, beyondErr, differ("a list", list, want), differ("a list beyond the end", beyond, nil))
	}
	for _, b := range x.void {
		data, readErr := s.Stored(b.Author, b.Epoch, b.Slot)
		err = cmp.Or(err, readErr, differ("a void ciphertext", data, nil))
	}
	return cmp.Or(err, differ("what is uncopied", s.Uncopied(), uncopied))
}

func (b plainBatch) verify(s *Store) error {
	batches, err := s.Batches(b.Index + uint64(b.Messages) - 1)
	if err != nil {
		return err
	}
	got := batches[0]
	text, textErr := s.Plaintext(got)
	data, dataErr := s.Stored(b.Author, b.Epoch, b.Slot)
	list, listErr := s.List(b.Author, b.FirstSeq, 1)
	return cmp.Or(textErr, dataErr, listErr,
		differ("a batch", []uint64{got.Epoch, uint64(got.Author), got.FirstIndex, got.FirstSeq}, []uint64{b.Epoch, uint64(b.Author), b.Index, b.FirstSeq}),
		differ("its bytes being right", bytes.Equal(text, b.text) && bytes.Equal(data, b.Data), true),
		differ("its entry", list, []Listed{b.Listed}))
}

func (b plainBatch) verifyAbsent(s *Store) error {
	_, err := s.Batches(b.Index)
	data, dataErr := s.Stored(b.Author, b.Epoch, b.Slot)
	list, listErr := s.List(b.Author, b.FirstSeq, 1)
	return cmp.Or(dataErr, listErr,
		differ("a batch being pruned", errors.Is(err, ErrPruned), true), differ("its ciphertext", data, nil), differ("its entry", list, nil))
}
