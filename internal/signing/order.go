package signing

import (
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
)

// A page of an ordered epoch also proves that it holds every message in a range of indexes. Its request has a range
// of seqs for each member of the epoch, which is empty if the member has no message in the page. The starts of
// those ranges are the page's floor. The floor adds up to the index before the page, so the request needs no index.

// hasIndexes reports whether q asks for a page with a range of indexes. A page without messages has none.
func (q request) hasIndexes(c *membership.History) bool {
	return q.kind == askPage && len(q.ranges) > 0 && c.Epochs[q.pageEpoch].Ordered()
}

// completeFloor adds the empty ranges to the request for a page that begins at the index first.
func (q *request) completeFloor(st *store.Store, first uint64) error {
	c := st.Membership()
	authors := c.Epochs[q.pageEpoch].Authors
	if !q.hasIndexes(c) || len(q.ranges) == len(authors) {
		return nil
	}
	floor, err := st.SeqsBefore(first)
	if err != nil {
		return err
	}
	for _, author := range authors {
		if i, found := q.rangeOf(author); !found {
			seq := floor[c.Roster[author].ID]
			q.ranges = slices.Insert(q.ranges, i, seqRange{author, seq, seq})
		}
	}
	return nil
}

// describePage returns what the statement of q's page says besides its lines.
func describePage(c *membership.History, q request) *signed.Page {
	p := &signed.Page{Epoch: q.pageEpoch, Floor: seqsAtStart(c, q.pageEpoch)}
	if !q.hasIndexes(c) {
		return p
	}
	var messages uint64
	for _, r := range q.ranges {
		p.Floor[c.Roster[r.author].ID] = r.after
		messages += r.last - r.after
	}
	for _, seq := range p.Floor {
		p.AfterIndex += seq
	}
	p.LastIndex = p.AfterIndex + messages
	return p
}

// checkIndexes refuses a request for a page unless its floor and its range of indexes are true. batches must hold
// q's ranges, and be of the page's epoch.
//
// It checks that each member's first message above the floor lies above AfterIndex. So the floor is nowhere too low.
// Since it adds up to AfterIndex, it is nowhere too high either. It also checks that no message of the page lies
// above LastIndex. The page has as many messages as its range has indexes, so it then fills that range.
func (s *Service) checkIndexes(q request, batches []store.Batch) error {
	summary := s.store.Summary()
	c := s.store.Membership()
	isEmpty := func(r seqRange) bool { return r.after == r.last }
	if !q.hasIndexes(c) {
		if slices.ContainsFunc(q.ranges, isEmpty) {
			return errMalformed
		}
		return nil
	}
	authors := slices.Sorted(slices.Values(c.Epochs[q.pageEpoch].Authors))
	if len(batches) == 0 || !slices.EqualFunc(q.ranges, authors, func(r seqRange, author int) bool { return r.author == author }) {
		return errMalformed
	}
	p, delivered := describePage(c, q), summary.LastSeqs()
	for _, b := range batches {
		i, _ := q.rangeOf(b.Author)
		first, last := max(q.ranges[i].after+1, b.FirstSeq), min(q.ranges[i].last, b.FirstSeq+uint64(b.Messages)-1)
		if indexOf(b, first) <= p.AfterIndex || indexOf(b, last) > p.LastIndex {
			return errMalformed
		}
	}
	for _, r := range q.ranges {
		if !isEmpty(r) || r.after == delivered[r.author] {
			continue
		}
		next, err := s.store.BatchesOf(r.author, r.after, r.after+1, 1)
		if err != nil {
			return err
		}
		if indexOf(next[0], r.after+1) <= p.AfterIndex {
			return errMalformed
		}
	}
	return nil
}

func indexOf(b store.Batch, seq uint64) uint64 { return b.FirstIndex + seq - b.FirstSeq }

// isOrdered reports whether an author's delivered message lies in an ordered epoch.
func isOrdered(c *membership.History, author int, seq uint64) bool {
	for _, e := range c.Epochs[:c.Latest()] {
		if member := slices.Index(e.Authors, author); member >= 0 {
			if seq <= e.Sent[member] {
				return e.Ordered()
			}
			seq -= e.Sent[member]
		}
	}
	return c.Epochs[c.Latest()].Ordered()
}
