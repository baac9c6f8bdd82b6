package merge

import (
	"errors"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// An Entry is one batch in a member's list of an author's batches.
type Entry struct {
	Epoch, Slot, FirstSeq uint64
	Messages              int
	Digest                protocol.Digest
	Key                   keys.BatchKey
	Index                 uint64 // the index of its first message in that member's history
}

func (e *Entry) lastSeq() uint64 { return e.FirstSeq + uint64(e.Messages) - 1 }

func (e *Entry) alike(other *Entry) bool {
	return other != nil && e.Epoch == other.Epoch && e.Slot == other.Slot && e.FirstSeq == other.FirstSeq &&
		e.Messages == other.Messages && e.Digest == other.Digest && e.Key == other.Key
}

// A Request asks for a list of at most Limit batches of one author. The list starts with the batch that ends
// at seq UpTo, and goes back in time.
type Request struct {
	Author int
	UpTo   uint64
	Limit  int
}

// A Page is a member's reply to a Request. It says nothing about batches older than its entries, unless
// Oldest is set.
type Page struct {
	Request
	Entries []Entry // newest first, without gaps
	// Oldest, if it is not zero, says that the member has pruned the author's older batches. Its value is the
	// lowest index that the member still kept at some moment after it found those batches missing, so they all
	// have lower indexes. A member keeps pruning while we copy, so a batch that it listed earlier may have a
	// lower index too. Only a listed batch with an index of at least Oldest is known to come after the pruned
	// batches.
	Oldest uint64
}

// ErrBadPage means that a page cannot have come from a correct member.
var ErrBadPage = errors.New("the page is not a run of batches from the seq that was asked for")

func (p *Page) wellFormed() bool {
	next := p.UpTo
	for i := range p.Entries {
		e := &p.Entries[i]
		if e.Messages < 1 || e.Messages > batch.MaxMessages || uint64(e.Messages) > next {
			return false
		}
		next -= uint64(e.Messages)
		if e.FirstSeq != next+1 || e.Index == 0 {
			return false
		}
	}
	return len(p.Entries) <= p.Limit
}

// A list is what one member has told us about one author's batches that are not placed yet.
type list struct {
	entries []Entry
	oldest  uint64 // as in Page
}

func (l *list) head() *Entry {
	if len(l.entries) == 0 {
		return nil
	}
	return &l.entries[0]
}

func (l *list) answers() bool { return len(l.entries) > 0 || l.oldest != 0 }

// next returns the highest seq that the list does not cover yet. The argument left is the author's highest
// seq that is not placed.
func (l *list) next(left uint64) uint64 {
	if len(l.entries) == 0 {
		return left
	}
	return l.entries[len(l.entries)-1].FirstSeq - 1
}

func (l *list) dropAbove(seq uint64) {
	for len(l.entries) > 0 && l.entries[0].FirstSeq > seq {
		l.entries = l.entries[1:]
	}
}

// Wants returns the requests to send to a member now, at most one for each author. The merger does not track
// what has been requested, so a page may come late, twice or never.
func (m *Merger) Wants(member int) (requests []Request) {
	if m.ended || member == m.self {
		return nil
	}
	for _, r := range m.heads {
		l := &r.lists[member]
		upTo, floor := l.next(m.left[r.author]), m.floors[r.author]
		if l.oldest == 0 && upTo > floor && len(l.entries) <= m.depth/2 {
			limit := min(uint64(m.depth-len(l.entries)), upTo-floor)
			requests = append(requests, Request{Author: r.author, UpTo: upTo, Limit: int(limit)})
		}
	}
	return requests
}

// Take copies what is new in a member's page. A bad page changes nothing.
func (m *Merger) Take(member int, p Page) error {
	if !p.wellFormed() {
		return ErrBadPage
	}
	i := slices.IndexFunc(m.heads, func(r *authorHead) bool { return r.author == p.Author })
	if i < 0 || member == m.self {
		return nil
	}
	r := m.heads[i]
	l := &r.lists[member]
	next, answered := l.next(m.left[r.author]), l.answers()
	if l.oldest != 0 || p.UpTo < next {
		return nil
	}
	fresh := list{entries: p.Entries}
	fresh.dropAbove(next)
	room := m.depth - len(l.entries)
	l.entries = append(l.entries, fresh.entries[:min(len(fresh.entries), room)]...)
	if len(fresh.entries) <= room {
		l.oldest = p.Oldest
	}
	r.stale = r.stale || l.answers() != answered
	return nil
}
