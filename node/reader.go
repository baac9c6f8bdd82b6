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
	// errStopped ends a reader whose caller has broken out of its loop. The caller never sees it.
	errStopped = errors.New("stopped")
	// errUncopied tells Node.runReader to wait until a newcomer has copied more history.
	errUncopied = errors.New("not copied yet")
)

// A reader runs one query against the store, and yields the selected messages.
type reader struct {
	store         *store.Store
	query         Query
	yield         func(Message, error) bool
	awaitsCopying bool
	group, origin string

	next          uint64 // the next index to read; zero when findStart has to find it
	cursor        Cursor // covers all that was read or skipped; nil unless the query has After or Checkpoint
	startsPastEnd bool   // the query starts past the end of the history, so cursor lies before that start
	begun         bool   // the reader has read something or caught up, so it may no longer skip pruned messages
	pruned        uint64 // see [Place.Pruned]
	search        lastSearch

	follower *store.Follower // holds back pruning for this reader; nil until the reader has caught up
}

func newReader(q Query, yield func(Message, error) bool) *reader {
	return &reader{query: q, yield: yield, cursor: maps.Clone(q.After)}
}

func (r *reader) end(err error) {
	if err != nil && !errors.Is(err, errStopped) {
		r.yield(Message{}, err)
	}
}

// holdPlace keeps pruning from passing a reader that has caught up, and is about to wait for more.
func (r *reader) holdPlace() {
	if r.follower == nil {
		r.follower, r.begun = r.store.Follow(r.next), true
	}
	r.follower.Advance(r.next)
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
			r.next = 0 // the query may not need the pruned messages, so search for the start again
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
		r.next = 0 // the cursor covered all these batches, so let findStart skip to the first that it does not
	}
	return nil
}

// yieldFrom yields the selected messages of batch b, starting at firstSeq.
//
// Usually the reader decrypts its own copy of the batch, and Message.Data points into that copy. The API
// server instead puts a lend.Loan in ctx, through which its readers borrow decrypted batches from one shared
// cache. With a loan, yieldFrom keeps no reference to the decrypted batch while it yields, so the cache can
// free that memory even if the client has stalled.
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

// shortageTimeout is how long a reader waits for file descriptors or memory. The wait must end, because the
// reader's own caller may be holding the very descriptors or memory that the reader needs.
const shortageTimeout = 5 * time.Second

// retryOnShortage calls read, and repeats it for up to shortageTimeout while it fails for lack of file
// descriptors or memory. It needs no pause between attempts, because the store itself pauses before it fails
// in that way.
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
