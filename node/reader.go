package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/lend"
	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/internal/store"
)

var (
	// errStopped unwinds a reader whose caller has left its loop.
	errStopped = errors.New("stopped")
	// errUncopied has a reader wait until more history is copied.
	errUncopied = errors.New("not copied yet")
)

// A reader takes one query through the store.
type reader struct {
	store         *store.Store
	query         Query
	yield         func(Message, error) bool
	awaitsCopying bool
	group, origin string

	next          uint64 // zero while it has to be found
	cursor        Cursor // nil unless the query has a cursor or asks for one
	startsPastEnd bool   // the start is yet to be delivered, so passed falls short of it
	begun         bool   // it has read something or caught up, so a later start would leave a gap
	pruned        uint64 // see [Place.Pruned]
	search        lastSearch

	follower *store.Follower // holds back pruning; nil until the reader has caught up
}

func newReader(q Query, yield func(Message, error) bool) *reader {
	return &reader{query: q, yield: yield, cursor: maps.Clone(q.After)}
}

func (r *reader) end(err error) {
	if err != nil && !errors.Is(err, errStopped) {
		r.yield(Message{}, err)
	}
}

func (r *reader) readUpTo(ctx context.Context, last uint64) error {
	for {
		var err error
		switch {
		case r.next == 0, r.startsPastEnd && r.next <= last:
			if err := r.findStart(ctx, last); err != nil {
				return err
			}
		case r.next > last:
			return nil
		default:
			err = r.readPage(ctx, last)
		}
		switch {
		case errors.Is(err, ErrPruned) && (r.query.After != nil || r.query.From == 0 && !r.begun):
			r.next = 0 // what has gone may not be wanted
		case errors.Is(err, ErrPruned):
			return r.explainPruned(r.next)
		case err != nil:
			return err
		case r.query.Checkpoint != nil && r.next != 0:
			place := Place{Next: r.next, Cursor: maps.Clone(r.cursor), Group: r.group, Origin: r.origin, Pruned: r.pruned}
			if err := r.query.Checkpoint(place); err != nil {
				return err
			}
		}
	}
}

func (r *reader) explainPruned(index uint64) error {
	summary := r.store.Summary()
	if summary.Copying {
		return fmt.Errorf("message %d has not been copied yet, as if %w; the oldest here is %d", index, ErrPruned, summary.Oldest)
	}
	var uncopied uint64
	for _, count := range r.store.Uncopied() {
		uncopied += count
	}
	if index <= uncopied {
		return fmt.Errorf("message %d was never copied to this node, as if %w; the oldest here is %d", index, ErrPruned, summary.Oldest)
	}
	return fmt.Errorf("message %d has been %w; the oldest kept is %d", index, ErrPruned, summary.Oldest)
}

func (r *reader) readPage(ctx context.Context, last uint64) error {
	batches, err := retryOnShortage(ctx, func() ([]store.Batch, error) { return r.store.Batches(r.next) })
	if err != nil {
		return err
	}
	wanted, roster := false, r.store.Membership().Roster
	for _, b := range batches {
		if b.FirstIndex > last {
			break
		}
		sender := roster[b.Author].ID
		lastSeq, had := b.FirstSeq+uint64(b.Messages)-1, r.cursor[sender]
		if had < lastSeq {
			wanted = true
			if err := r.yieldFrom(ctx, b, max(had+1, b.FirstSeq+r.next-b.FirstIndex)); err != nil {
				return err
			}
			if r.cursor != nil {
				r.cursor[sender] = lastSeq
			}
		}
		r.next = b.FirstIndex + uint64(b.Messages)
		r.follower.Advance(r.next)
	}
	if !wanted {
		r.next = 0 // the cursor may cover much more, which a new search passes at once
	}
	return nil
}

// yieldFrom gives the reader a plaintext of its own, unless it has a loan. With a loan, it keeps
// no reference to the plaintext while it yields.
func (r *reader) yieldFrom(ctx context.Context, b store.Batch, firstSeq uint64) error {
	load := func() ([]byte, error) {
		return retryOnShortage(ctx, func() ([]byte, error) { return r.store.Plaintext(b) })
	}
	loan := lend.From(ctx)
	if loan != nil {
		loan.Open(b.FirstIndex, b.Size, load)
		defer loan.Close()
		load = func() ([]byte, error) { return loan.Plaintext(ctx) }
	}
	plaintext, err := load()
	if err != nil {
		return err
	}
	r.begun = true
	cancelled, filter, c := ctx.Done(), topic.Filter(r.query.Topics), r.store.Membership()
	sender, version := c.Roster[b.Author], c.Epochs[b.Epoch].Version
	m := Message{Index: b.FirstIndex, Sender: sender.ID, Name: sender.Name, Seq: b.FirstSeq, Time: version.Time(plaintext)}
	selected := filter.Selects("")
	for walk := version.Walk(plaintext); walk.More(); m.Index, m.Seq = m.Index+1, m.Seq+1 {
		select {
		case <-cancelled:
			return ctx.Err()
		default:
		}
		if plaintext == nil {
			if plaintext, err = load(); err != nil {
				return err
			}
		}
		name, start, end := walk.Next(plaintext)
		if name != m.Topic {
			m.Topic, selected = name, filter.Selects(name)
		}
		if m.Seq < firstSeq || !selected {
			continue
		}
		if loan == nil {
			m.Data = plaintext[start:end:end]
		} else {
			loan.Select(start, end)
			plaintext = nil
		}
		if !r.yield(m, nil) {
			return errStopped
		}
	}
	return nil
}

// shortageTimeout is bounded because the reader may itself hold what is lacking.
const shortageTimeout = 5 * time.Second

// retryOnShortage repeats a read that failed for lack of descriptors or memory. The
// store pauses between attempts.
func retryOnShortage[T any](ctx context.Context, read func() (T, error)) (T, error) {
	result, err := read()
	if !osfile.IsTransient(err) {
		return result, err
	}
	for end := time.Now().Add(shortageTimeout); osfile.IsTransient(err); result, err = read() {
		if ctx.Err() != nil {
			return result, ctx.Err()
		}
		if time.Now().After(end) {
			return result, withAdvice(err)
		}
	}
	return result, err
}
