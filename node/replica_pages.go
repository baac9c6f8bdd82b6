package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/lend"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// Pages is like [Node.Pages]. It serves the stored statements, which costs the sources nothing and works while the
// group is down.
//
// The replica asks a source only for a statement that it lacks: if the query is filtered, or if the stored statement
// is by an epoch before [PageQuery.Trust]. Readers who ask for the same share the answer. If no source gives one, the
// error is [ErrTooFewSigners].
func (r *Replica) Pages(ctx context.Context, q PageQuery) iter.Seq2[proof.Page, error] {
	if q.From == Live {
		q.From = r.Delivered() + 1
	}
	q.After, q.Topics = maps.Clone(q.After), slices.Clone(q.Topics)
	return func(yield func(proof.Page, error) bool) {
		// Readers share a page, so it needs payloads of its own. So remove any loan from the context (see package
		// lend). The API server sets one, and with it the messages would be read without their payloads.
		ctx, cancel := r.bind(lend.With(ctx, nil))
		defer cancel()
		s := &pageStream{replica: r, query: q, yield: yield}
		if err := s.run(ctx); err != nil && !errors.Is(err, errStopped) {
			yield(proof.Page{}, cmp.Or(r.Err(), err))
		}
	}
}

// bind returns a context that also ends when the replica stops.
func (r *Replica) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(r.ctx, cancel)
	return ctx, func() { stop(); cancel() }
}

// A pageStream is one call of [Replica.Pages].
type pageStream struct {
	replica *Replica
	query   PageQuery
	yield   func(proof.Page, error) bool

	cursor Cursor
	start  Cursor // for the first page; nil once that is sent, or if the query has After
	unsent uint64 // the number of the first epoch that the stream has not carried

	relayed <-chan *servedPage // the next pages from a source; nil until the stream has needed one
}

func (s *pageStream) run(ctx context.Context) error {
	r, last := s.replica, s.replica.Delivered()
	start, err := StartOf(ctx, r, s.query.Query)
	if err != nil {
		return err
	}
	if s.start, s.cursor = start.Cursor, maps.Clone(start.Cursor); s.query.After != nil {
		s.cursor, s.start = maps.Clone(s.query.After), nil
	}
	var follower *store.Follower
	defer func() { follower.Close() }()
	for ctx.Err() == nil {
		known := r.epochs.Load()
		summary, grown := r.store.Watch()
		if s.query.Follow {
			last = summary.Delivered
		}
		// If the chain lacks the reader's epoch, the reader finds that out from the first page.
		request := pageRequest{cursor: s.cursor, topics: s.query.filter()}
		request.signers, _ = known.find(s.query.Trust)
		if request.next, err = r.store.FirstAfter(s.cursor); err != nil {
			return err
		}
		follower.Advance(request.next)
		switch {
		case request.next <= last:
			err = s.sendNext(ctx, request)
		case s.unsent <= known.latest().Number():
			err = s.send(proof.Page{})
		case !s.query.Follow:
			return nil
		default:
			if follower == nil {
				follower = r.store.Follow(request.next)
			}
			err = awaitChange(ctx, known, grown)
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (s *pageStream) sendNext(ctx context.Context, q pageRequest) error {
	page, err := s.replica.pages.get(ctx, q, func() (*servedPage, error) { return s.fetchPage(ctx, q) })
	if errors.Is(err, errNoTurn) {
		done, err := task.Turn(ctx)
		if err != nil {
			return err
		}
		defer done()
		return s.sendNext(task.WithLimit(ctx, nil), q)
	}
	if err != nil {
		return err
	}
	for _, l := range page.statement.Lines {
		s.cursor[l.Sender] = max(s.cursor[l.Sender], l.Last)
	}
	return s.send(page.Page)
}

// send adds the start and the epochs that the stream has not carried yet.
func (s *pageStream) send(page proof.Page) error {
	known := s.replica.epochs.Load()
	if i := slices.IndexFunc(known.Chain, func(e proof.Epoch) bool { return e.Number() >= s.unsent }); i >= 0 {
		page.Chain = known.Chain[i:]
	}
	page.Start, s.start, s.unsent = s.start, nil, known.latest().Number()+1
	if !s.yield(page, nil) {
		return errStopped
	}
	return nil
}

// awaitChange waits until the history has grown, or the known epochs have been replaced.
func awaitChange(ctx context.Context, known *knownEpochs, grown <-chan struct{}) error {
	select {
	case <-grown:
	case <-known.over:
	case <-ctx.Done():
		return ctx.Err()
	}
	return nil
}

// errNotStored means that the store cannot give a page that fits a request.
var errNotStored = errors.New("the replica has stored no such statement")

// fetchPage returns a page that fits q, from the store if it can, and otherwise from a source.
func (s *pageStream) fetchPage(ctx context.Context, q pageRequest) (*servedPage, error) {
	r := s.replica
	page, err := r.loadPage(ctx, q)
	if errors.Is(err, errNotStored) {
		page, err = s.relayPage(ctx, q)
	}
	if err != nil {
		return nil, err
	}
	// The reader needs the epoch that vouches, and a page from a source may be ahead of the copy.
	if !r.awaitCopied(ctx, sourceTimeout, page.statement.Signers, page.statement.Lines) {
		return nil, fmt.Errorf("%w: this replica has not caught up with its source's page in time", ErrTooFewSigners)
	}
	if page.after != nil {
		err = r.reindex(page)
	}
	return page, err
}

// awaitCopied reports whether the replica comes to know an epoch, and to have the messages of the lines, in time.
func (r *Replica) awaitCopied(ctx context.Context, timeout time.Duration, epoch uint64, lines []signed.Line) bool {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for {
		known := r.epochs.Load()
		summary, grown := r.store.Watch()
		if epoch <= known.latest().Number() && r.hasAll(&summary, lines) {
			return true
		}
		if awaitChange(ctx, known, grown) != nil {
			return false
		}
	}
}

func (r *Replica) hasAll(summary *store.Summary, lines []signed.Line) bool {
	seqs, roster := summary.LastSeqs(), r.store.Membership()
	return !slices.ContainsFunc(lines, func(l signed.Line) bool {
		author, found := roster.Author(l.Sender)
		return !found || author >= len(seqs) || seqs[author] < l.Last
	})
}

// loadPage returns the stored page with the message at q.next, or [errNotStored].
func (r *Replica) loadPage(ctx context.Context, q pageRequest) (*servedPage, error) {
	if len(q.topics) > 0 {
		return nil, errNotStored
	}
	release, err := r.pages.loads.Turn(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	stored, err := retryOnShortage(ctx, func() (store.StoredPage, error) { return r.store.PageWith(q.next) })
	if err != nil {
		return nil, err
	}
	page := &servedPage{Page: proof.Page{Statement: string(stored.Statement)}, first: stored.First}
	if page.statement, err = signed.ParseMessages(signed.TextOf(page.Statement)); err != nil {
		return nil, fmt.Errorf("%w: the statement for message %d: %w", store.ErrDamaged, q.next, err)
	}
	if page.statement.Signers < q.signers {
		return nil, errNotStored
	}
	return page, r.loadMessages(ctx, page, stored)
}

// loadMessages reads all that a stored statement covers. That is the messages which came with it, and before them
// any that an earlier page had already brought.
func (r *Replica) loadMessages(ctx context.Context, page *servedPage, stored store.StoredPage) error {
	repeats := map[peer.ID]uint64{} // by sender: the last seq that an earlier page had brought
	for _, l := range page.statement.Lines {
		repeats[l.Sender] = l.Last
	}
	var sender peer.ID
	reader := newReader(Query{From: stored.First}, func(m Message, _ error) bool {
		if m.Index < stored.First && m.Seq > repeats[m.Sender] {
			return true // a line may end within a batch
		}
		if m.Index >= stored.First && m.Sender != sender {
			sender, repeats[m.Sender] = m.Sender, min(repeats[m.Sender], m.Seq-1)
		}
		proven := proof.Message{Index: m.Index, Sender: m.Sender, Name: m.Name, Seq: m.Seq, Topic: m.Topic, Time: m.Time, Data: m.Data}
		if page.statement.Page.Ordered() {
			proven.GroupIndex = m.Index
		}
		page.Messages = append(page.Messages, proven)
		return true
	})
	reader.store = r.store
	if err := reader.readUpTo(ctx, stored.Last); err != nil {
		return err
	}
	fresh := len(page.Messages)
	for _, l := range page.statement.Lines {
		batches, err := r.batchesOf(l.Sender, l.After, repeats[l.Sender])
		for i := 0; i < len(batches) && err == nil; i++ {
			err = reader.yieldFrom(ctx, batches[i], l.After+1)
		}
		if errors.Is(err, ErrPruned) {
			return errNotStored // the reader has had those messages, but the statement is useless without them
		} else if err != nil {
			return err
		}
	}
	if len(page.Messages) > fresh {
		slices.SortFunc(page.Messages, byIndex)
	}
	return nil
}

func byIndex(a, b proof.Message) int { return cmp.Compare(a.Index, b.Index) }

func (r *Replica) batchesOf(sender peer.ID, after, last uint64) ([]store.Batch, error) {
	author, found := r.store.Membership().Author(sender)
	if !found || after >= last {
		return nil, nil
	}
	return r.store.BatchesOf(author, after, last, math.MaxInt)
}
