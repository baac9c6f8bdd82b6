package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// This file has how a replica asks its sources for a statement that it lacks. It verifies each answer before it
// passes that on.

const (
	// hedgeDelay is about how long a source may stay silent before the next one is asked too.
	hedgeDelay = time.Second
	// A stream from a source brings up to relayPages pages, and ends if its reader takes none for relayIdle. Other
	// readers then get their turn.
	relayPages, relayIdle = 16, time.Second
	// proveWait is how long Prove waits for a message that the replica has not copied yet.
	proveWait = 2 * time.Second
)

// relayPage returns a source's page that moves the reader's cursor. It goes on with the stream that brought the
// last such page if it can, because a source gathers the signatures of the next pages in advance.
func (s *pageStream) relayPage(ctx context.Context, q pageRequest) (*servedPage, error) {
	if s.relayed != nil {
		if page := <-s.relayed; page != nil && page.fits(q) {
			return page, nil
		}
	}
	var err error
	pages := make(chan *servedPage)
	s.relayed, q.cursor = pages, maps.Clone(q.cursor)
	go func() {
		defer close(pages)
		err = s.replica.relay(ctx, q, pages)
	}()
	if page := <-pages; page != nil {
		return page, nil
	}
	return nil, err
}

// errNoTurn means that a reader may not begin another relay yet. It must not wait for its turn inside a fetch,
// because readers with other tokens may be waiting for that fetch.
var errNoTurn = errors.New("the reader must wait for its turn")

// relay sends the sources' pages from q on. It fails if it has sent none.
func (r *Replica) relay(ctx context.Context, q pageRequest, pages chan<- *servedPage) error {
	done, ok := task.TryTurn(ctx)
	if !ok {
		return errNoTurn
	}
	defer done()
	// This relay has its turn. Remove the limit, or a source in this process would wait for a second turn.
	ctx = task.WithLimit(ctx, nil)
	release, err := r.pages.relays.Turn(ctx)
	if err != nil {
		return err
	}
	defer release()
	known, order, causes := r.epochs.Load(), r.sources.byPreference(), make([]error, len(r.sources.sources))
	reader := r.sources.reader(known.trust(q.signers), q.topics, nil)
	if reader.Verifier, err = known.verifier(known.trust(q.signers), q.cursor, q.topics); err != nil {
		return err
	}
	reader.Sources = slices.Concat(reader.Sources[order[0]:], reader.Sources[:order[0]])
	reader.Interval, reader.Temporary = hedgeDelay/2, func(error) bool { return false }
	reading, sent := 0, 0
	reader.OnSource = func(i int, err error) {
		if causes[order[i]] = err; err == nil {
			reading = order[i]
		}
	}
	var idle <-chan time.Time
	for step, err := range reader.Steps(ctx) {
		if err != nil || step.Page.Statement == "" {
			continue
		}
		r.sources.noteHelp(reading)
		page := &servedPage{Page: proof.Page{Messages: slices.Clone(step.Page.Messages), Statement: step.Page.Statement}, after: q.cursor}
		if page.statement, err = signed.ParseMessages(signed.TextOf(page.Statement)); err != nil {
			return err
		}
		if sent++; sent > 1 {
			idle = time.After(relayIdle)
		}
		select {
		case pages <- page:
		case <-idle:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
		q.cursor = step.Cursor
		if next, err := r.store.FirstAfter(q.cursor); err != nil || next > r.Delivered() || sent == relayPages {
			return err
		}
	}
	if sent > 0 || ctx.Err() != nil {
		return ctx.Err()
	}
	return r.noStatement("that page", causes)
}

// reindex gives the messages of a source's page the indexes and the order that they have here. A message that is
// not kept here gets index 0. The reader has had it, or would have been told that it is pruned.
func (r *Replica) reindex(page *servedPage) error {
	holding := map[peer.ID]store.Batch{} // by sender: the batch of its last message
	for i := range page.Messages {
		m := &page.Messages[i]
		b := holding[m.Sender]
		if m.Seq >= b.FirstSeq+uint64(b.Messages) {
			batches, err := r.batchesOf(m.Sender, m.Seq-1, m.Seq)
			if m.Index = 0; errors.Is(err, ErrPruned) {
				continue
			} else if err != nil {
				return err
			}
			b, holding[m.Sender] = batches[0], batches[0]
		}
		m.Index = b.FirstIndex + m.Seq - b.FirstSeq
	}
	// If pruning ran during the loop, a message may have got index 0 although its sender's earlier messages got real
	// indexes. Sorting would put it before them, so begin again.
	if slices.ContainsFunc(page.Messages, func(m proof.Message) bool { return m.Index != 0 && m.Index < r.store.Summary().Oldest }) {
		return r.reindex(page)
	}
	slices.SortStableFunc(page.Messages, byIndex)
	return nil
}

// Prove is like [Node.Prove]. A proof needs a statement of its own, so the replica asks its sources for one. It
// therefore fails while the group is down, and works for a message that the replica itself has pruned.
func (r *Replica) Prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error) {
	bound, cancel := r.bind(ctx)
	defer cancel()
	p, err := r.prove(bound, sender, seq)
	if err != nil {
		return nil, cmp.Or(ctx.Err(), r.Err(), err)
	}
	return p, nil
}

func (r *Replica) prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error) {
	if seq == 0 || r.Err() != nil || !r.awaitCopied(ctx, proveWait, 0, []signed.Line{{Sender: sender, Last: seq}}) {
		return nil, fmt.Errorf("%w: this replica has no seq %d of %s", ErrNotDelivered, seq, sender)
	}
	release, err := r.pages.proofs.Turn(ctx)
	if err != nil {
		return nil, err
	}
	defer release()
	ctx, cancel := context.WithTimeout(ctx, sourceTimeout)
	defer cancel()
	type answer struct {
		source int
		proof  *proof.Proof
		err    error
	}
	unasked := r.sources.byPreference()
	answers, causes := make(chan answer, len(unasked)), make([]error, len(unasked))
	for slices.Contains(causes, nil) {
		var hedge <-chan time.Time
		if len(unasked) > 0 {
			go func(source int) {
				p, err := r.proofFrom(ctx, r.sources.sources[source], sender, seq)
				answers <- answer{source, p, err}
			}(unasked[0])
			unasked, hedge = unasked[1:], time.After(hedgeDelay)
		}
		select {
		case <-hedge:
		case a := <-answers:
			if causes[a.source] = a.err; a.err == nil {
				r.sources.noteHelp(a.source)
				return a.proof, nil
			}
		}
	}
	return nil, r.noStatement("that one message", causes)
}

// proofFrom returns a source's proof once it is verified, with all the epochs that the replica knows.
func (r *Replica) proofFrom(ctx context.Context, source Source, sender peer.ID, seq uint64) (*proof.Proof, error) {
	offered, err := source.Prove(ctx, sender, seq)
	if err != nil {
		return nil, err
	}
	if offered.Message.Sender != sender || offered.Message.Seq != seq {
		return nil, errors.New("it gave the proof of another message")
	}
	// Put the known chain before the source's, so that Verify also checks the proof against any known succession
	// that the source left out.
	known := r.epochs.Load()
	p := &proof.Proof{Message: offered.Message, Statement: offered.Statement, Chain: slices.Concat(known.Chain, offered.Chain)}
	result, err := p.Verify(known.trust(0))
	if err == nil {
		p.Chain, err = known.join(result.Chain)
	}
	return p, err
}

// noStatement returns the error for a reader when no source has given a statement. causes has each source's error,
// or nil if it had nothing to give.
//
// Those errors go only to the log. A scoped token must not learn an address from their texts, and a source's
// refusal of the replica's token must not reach a reader as the refusal of its own. A reader does not retry after
// [ErrPruned], so that error is given only if every source has reported it.
func (r *Replica) noStatement(what string, causes []error) error {
	var summary []string
	for i, err := range causes {
		outcome := "failed"
		switch {
		case err == nil, errors.Is(err, ErrNotDelivered):
			outcome = "is behind"
		case errors.Is(err, ErrPruned):
			outcome = "says that it is pruned"
		case errors.Is(err, ErrTooFewSigners):
			outcome = "got too few signatures"
		case follow.FailedVerification(err):
			outcome = "failed verification"
		}
		summary = append(summary, fmt.Sprintf("source %d %s", i+1, outcome))
		log.Warnf("%s gave no statement for a reader: %s", r.sources.names[i], display.Escape(fmt.Sprintf("%.500s", cmp.Or(err, errors.New(outcome)))))
	}
	kind := ErrPruned
	if slices.ContainsFunc(causes, func(err error) bool { return !errors.Is(err, ErrPruned) }) {
		kind = ErrTooFewSigners
	}
	return fmt.Errorf("%w: this replica has no statement for %s, and no source gave one (%s)", kind, what, strings.Join(summary, "; "))
}
