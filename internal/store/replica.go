package store

import (
	"bytes"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

// A replica's store has the same history as a member's, so the same code reads it. It has no [Epoch], and its
// batches are plaintext, since a member's store holds the key beside each ciphertext anyway.
//
// A replica may never learn who the members of old epochs were, so it cannot have the group's membership
// history. It knows only its roster: the senders that it has met, in that order. It derives a stand-in from
// the roster, in which "epoch" k has the first k senders as its members. That keeps the rule on which the
// records rely, that an epoch's members never change. These numbers have nothing to do with the group's epochs.

// ReplicaVersion is the grammar of a replica's batches, whatever the group's version is.
const ReplicaVersion batch.Version = 2

func rosterKey() []byte { return []byte{'r'} }
func trustKey() []byte  { return []byte{'t'} }

// A ReplicaStart is what a replica's new store begins with.
type ReplicaStart struct {
	FirstID keys.GroupID
	ID      peer.ID            // tells this store's order of messages from all others
	Seqs    map[peer.ID]uint64 // each sender's last seq that the store will never have
	Trust   []byte             // see [Page.Trust]
}

// A roster is the record from which a replica derives its membership history.
type roster struct {
	firstID keys.GroupID
	self    peer.ID
	people  []membership.Person // a sender of the start has no name until a message of it is stored
	start   []uint64            // by author, for the senders of the start
}

func (r *roster) encode() []byte {
	appendText := func(b []byte, text string) []byte { return append(appendNumbers(b, uint64(len(text))), text...) }
	b := appendText(slices.Clone(r.firstID[:]), string(r.self))
	b = appendNumbers(appendNumbers(b, uint64(len(r.start))), r.start...)
	for _, p := range r.people {
		b = appendText(appendText(b, string(p.ID)), p.Name)
	}
	return b
}

func (r *roster) decode(in *codec.Reader) {
	text := func() string { return string(in.Bytes(in.Below(maxRosterText + 1))) }
	in.Fill(r.firstID[:])
	r.self = peer.ID(text())
	r.start = decodeNumbers(in, in.Below(MaxStartSenders+1))
	for in.More() {
		r.people = append(r.people, membership.Person{ID: peer.ID(text()), Name: text()})
	}
	in.Require(len(r.people) >= len(r.start))
}

// enterRoster gives the summary the membership history of r, which extends its present one.
func (s *Summary) enterRoster(r roster) {
	c, authors := &membership.History{Roster: r.people}, make([]int, len(r.people))
	for author := range authors {
		authors[author] = author
	}
	for size := range len(authors) + 1 {
		c.Epochs = append(c.Epochs, membership.Epoch{ID: r.firstID, Version: ReplicaVersion, Authors: authors[:size]})
	}
	known := s.Senders
	s.enterEpoch(c)
	copy(s.Senders, known)
	s.uncopied = r.start
}

func (s *Store) openReplica(fresh bool) error {
	if fresh {
		return s.createReplica(s.opts.Start)
	}
	var r roster
	if err := s.require(rosterKey(), "roster", r.decode); err != nil {
		return err
	}
	s.opts.Member = r.self
	s.summary.enterRoster(r)
	if err := s.require(summaryKey(), "summary", s.summary.decode); err != nil {
		return err
	}
	if err := s.checkSyncRecord(); err != nil || s.opts.ReadOnly {
		return err
	}
	return s.sweep(s.summary.segment)
}

func (s *Store) createReplica(start *ReplicaStart) error {
	if err := s.checkUnwritten(); err != nil {
		return err
	}
	r := roster{firstID: start.FirstID, self: start.ID}
	for _, sender := range slices.Sorted(maps.Keys(start.Seqs)) {
		r.people, r.start = append(r.people, membership.Person{ID: sender}), append(r.start, start.Seqs[sender])
	}
	var first Summary
	first.enterRoster(r)
	for author, seq := range r.start {
		first.Senders[author].Seq = seq
		first.Delivered += seq
	}
	first.Oldest = first.Delivered + 1
	b := s.db.NewBatch()
	put(b, rosterKey(), r.encode())
	put(b, trustKey(), start.Trust)
	if err := s.commit(b, first); err != nil {
		return err
	}
	s.summary, s.opts.Member = first, start.ID
	return s.writeLabel()
}

// ReplicaID returns [ReplicaStart.ID].
func (s *Store) ReplicaID() peer.ID { return s.opts.Member }

// Trust returns the last [Page.Trust] that was stored.
func (s *Store) Trust() (trust []byte, err error) {
	err = s.require(trustKey(), "chain of epochs", func(r *codec.Reader) { trust = bytes.Clone(r.Rest()) })
	return trust, err
}

// addToRoster makes sure that the roster has the senders of the batches, with their names. That is a write of
// its own, because the record of a segment, which is written before its page, depends on the roster.
func (s *Store) addToRoster(batches []PlainBatch) error {
	known := s.Membership()
	grown := membership.History{Roster: known.Roster}
	for _, b := range batches {
		if author, found := grown.Author(b.Sender.ID); !found {
			grown.Roster = append(slices.Clip(grown.Roster), b.Sender)
		} else if grown.Roster[author].Name == "" {
			grown.Roster = slices.Clone(grown.Roster)
			grown.Roster[author] = b.Sender
		}
	}
	if slices.Equal(grown.Roster, known.Roster) {
		return nil
	}
	if err := s.beginWrite(); err != nil {
		return err
	}
	defer s.endWrite()
	next, b := s.draft(), s.db.NewBatch()
	r := roster{firstID: known.Epochs[0].ID, self: s.opts.Member, people: grown.Roster, start: next.uncopied}
	next.enterRoster(r)
	put(b, rosterKey(), r.encode())
	if err := s.commit(b, next); err != nil {
		return err
	}
	s.reveal(next, nil)
	return nil
}
