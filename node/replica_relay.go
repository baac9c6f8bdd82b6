package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// This file has how a replica asks its sources for a statement that it lacks. It verifies each answer before it
// passes that on.

// relayPage returns the first page of a source that moves the reader's cursor.
func (r *Replica) relayPage(ctx context.Context, q pageRequest) (page *servedPage, err error) {
	known := r.epochs.Load()
	err = r.askSources(ctx, "that page", func(ctx context.Context, source int) error {
		v, err := known.verifier(known.trust(q.signers), q.cursor, q.topics)
		if err != nil {
			return err
		}
		reader := r.sources.reader(v, q.topics)
		reader.Sources = reader.Sources[source : source+1]
		cause := errors.New("it has nothing after the reader's cursor")
		reader.OnSource = func(_ int, err error) { cause = cmp.Or(err, cause) }
		for step, err := range reader.Steps(ctx) {
			if err != nil && !errors.Is(err, follow.ErrNoSource) {
				return err
			}
			if step.Page.Statement != "" {
				page = &servedPage{Page: proof.Page{Messages: slices.Clone(step.Page.Messages), Statement: step.Page.Statement}, after: maps.Clone(q.cursor)}
				page.statement, err = signed.ParseMessages(signed.TextOf(page.Statement))
				return err
			}
		}
		return cause
	})
	return page, err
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
	// A message that is pruned just now would get index 0 after its sender's earlier ones have got theirs.
	if slices.ContainsFunc(page.Messages, func(m proof.Message) bool { return m.Index != 0 && m.Index < r.store.Summary().Oldest }) {
		return r.reindex(page)
	}
	slices.SortStableFunc(page.Messages, byIndex)
	return nil
}

// Prove is like [Node.Prove]. A proof needs a statement of its own, so the replica asks its sources for one. It
// therefore fails while the group is down, and works for a message that the replica itself has pruned.
func (r *Replica) Prove(ctx context.Context, sender peer.ID, seq uint64) (p *proof.Proof, err error) {
	known := r.epochs.Load()
	err = r.askSources(ctx, "that one message", func(ctx context.Context, source int) error {
		offered, err := r.sources.sources[source].Prove(ctx, sender, seq)
		if err != nil {
			return err
		}
		if offered.Message.Sender != sender || offered.Message.Seq != seq {
			return errors.New("it gave the proof of another message")
		}
		// With the known chain in front, the proof is also held to the successions that the source left out.
		p = &proof.Proof{Message: offered.Message, Statement: offered.Statement, Chain: slices.Concat(known.Chain, offered.Chain)}
		result, err := p.Verify(known.trust(0))
		if err == nil {
			p.Chain, err = known.join(result.Chain)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return p, nil
}

// askSources calls ask with one source after another, until it succeeds. what names the thing asked for.
func (r *Replica) askSources(ctx context.Context, what string, ask func(ctx context.Context, source int) error) error {
	if err := r.Err(); err != nil {
		return err
	}
	// The limit keeps a replica's readers from using up what a source allows the replica.
	release, err := acquire(ctx, r.pages.relays)
	if err != nil {
		return err
	}
	defer release()
	var causes []string
	var verdict error
	for _, source := range r.sources.byPreference() {
		attempt, cancel := context.WithTimeout(ctx, sourceTimeout)
		stop := context.AfterFunc(r.ctx, cancel)
		err := ask(attempt, source)
		stop()
		cancel()
		if err == nil {
			return nil
		}
		if stopped := cmp.Or(ctx.Err(), r.Err()); stopped != nil {
			return stopped
		}
		for _, kind := range []error{ErrNotDelivered, ErrPruned} {
			if errors.Is(err, kind) {
				verdict = kind
			}
		}
		causes = append(causes, fmt.Sprintf("%s: %.500s", r.sources.names[source], err))
	}
	// Scoped tokens see the text of these two errors, so it must not name a source or quote one.
	if verdict != nil {
		return fmt.Errorf("a source of this replica says of %s: %w", what, verdict)
	}
	return noStatement(what, errors.New(strings.Join(causes, "; ")))
}

// noStatement does not wrap the cause. A source's refusal of the replica's token, say, must not reach a reader as
// the refusal of its own.
func noStatement(what string, cause error) error {
	return fmt.Errorf("%w: this replica has no statement for %s, and no source gave one (%s)", ErrTooFewSigners, what, cause.Error())
}
