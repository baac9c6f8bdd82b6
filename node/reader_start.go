package node

import (
	"cmp"
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"
)

// findStart sets the reader's next index, and its cursor if it needs one.
func (r *reader) findStart(ctx context.Context, last uint64) error {
	for ctx.Err() == nil {
		copying := r.awaitsCopying && r.store.Summary().Copying
		next, err := r.startIndex(ctx, last, copying)
		if err == nil && r.query.After == nil && r.query.Checkpoint != nil {
			r.startsPastEnd = next > r.store.Summary().Delivered+1
			r.cursor, err = retryOnShortage(ctx, func() (map[peer.ID]uint64, error) { return r.store.SeqsBefore(next) })
		}
		switch {
		case err == nil:
			r.next = next
			return nil
		case !errors.Is(err, ErrPruned):
			return err
		case copying:
			return errUncopied
		case r.query.After != nil:
			return err
		case r.query.From != 0:
			return r.explainPruned(r.query.From)
		}
		// Pruning removed the start before the first message was read, so search again.
	}
	return ctx.Err()
}

// startIndex returns the index at which the query starts. It fails with ErrPruned if the start is, or may be,
// before the oldest message that the store has.
func (r *reader) startIndex(ctx context.Context, last uint64, copying bool) (uint64, error) {
	switch q, oldest := r.query, r.store.Summary().Oldest; {
	case q.After != nil:
		return retryOnShortage(ctx, func() (uint64, error) { return r.store.FirstAfter(r.cursor) })
	case q.Last != 0:
		return r.startOfLast(ctx, last, copying)
	case q.From == 0 && !copying:
		r.pruned = oldest - 1
		return oldest, nil
	case q.From < oldest:
		return 0, ErrPruned
	}
	return r.query.From, nil
}

// A lastSearch is the state of the backward search for the start of a query with Last. The reader keeps it,
// so that the search can resume after a newcomer has copied more history.
type lastSearch struct {
	from  uint64 // all messages from this index on have been searched; zero before the search begins
	found uint64 // how many of those messages match the query
	first uint64 // the index of the first match, or the index after the end if there is none yet
}

// The store can only be read forwards, so the search goes back in spans of indexes, and reads each span
// forwards. Each span is twice as long as the one before, up to longestSpan.
const firstSpan, longestSpan = 256, 64 << 10

func (r *reader) startOfLast(ctx context.Context, last uint64, copying bool) (uint64, error) {
	s := &r.search
	if s.from == 0 {
		s.from, s.first = last+1, last+1
	}
	for span := uint64(firstSpan); ; span = min(2*span, longestSpan) {
		oldest, lacking := r.store.Summary().Oldest, r.query.Last-s.found
		switch {
		case lacking == 0, s.from <= oldest && (!copying || oldest == 1):
			if lacking > 0 || s.first < oldest {
				r.pruned = oldest - 1
			}
			return max(s.first, oldest), nil
		case s.from <= oldest:
			return 0, ErrPruned
		case len(r.query.Topics) == 0:
			step := min(lacking, s.from-oldest)
			s.from, s.first, s.found = s.from-step, s.from-step, s.found+step
			continue
		}
		from := s.from - min(span, s.from-oldest)
		count, first, err := r.selectedIn(ctx, from, s.from-1, 0)
		// If the span has more matches than are still needed, read it again and skip the oldest matches.
		// Reading twice saves keeping a list of the matches' indexes.
		if err == nil && count > lacking {
			count, first, err = r.selectedIn(ctx, from, s.from-1, count-lacking)
		}
		if err != nil {
			return 0, err
		}
		if count > 0 {
			s.first, s.found = first, s.found+count
		}
		s.from = from
	}
}

// selectedIn counts the messages with indexes in [from, to] that match the query's topics, leaving out the
// first skip of them. It also returns the index of the first message that it counts.
func (r *reader) selectedIn(ctx context.Context, from, to, skip uint64) (count, first uint64, err error) {
	counter := newReader(Query{From: from, Topics: r.query.Topics}, func(m Message, _ error) bool {
		if skip > 0 {
			skip--
		} else if m.Index <= to {
			count, first = count+1, cmp.Or(first, m.Index)
		}
		return true
	})
	counter.store = r.store
	err = counter.readUpTo(ctx, to)
	return count, first, err
}
