package client

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// ErrNoSource means that every source of a [VerifyingReader] has failed. The error names each source with its
// cause, and [errors.Is] matches those causes too, such as [proof.ErrForged] or [node.ErrPruned].
var ErrNoSource = follow.ErrNoSource

// A VerifyingReader is a [node.Reader] that trusts none of its sources. It shows a message only once enough of
// the group's members have signed for it. From its start on, it shows each selected message once, in its sender's
// order, and skips none. [node.Message.Index] and the order between senders are only the word of a source, unless
// the epoch is ordered.
//
// It reads from one source at a time, and moves on from one that lies, lags, has left the group or is down. It is
// safe for concurrent use.
type VerifyingReader struct {
	trust    proof.Trust
	sources  []node.Source
	opts     VerifyOptions
	interval time.Duration // shorter in tests
	grace    time.Duration // in place of startGrace, in tests
}

// VerifyOptions holds the settings of a [VerifyingReader]. Any field may be left out. The functions are called on
// the goroutine that runs the loop.
type VerifyOptions struct {
	// OnSource is called with each failure of a source, and with nil when the reader has settled on a source.
	// source is a position in the list of sources, from 0.
	OnSource func(source int, err error)
	// OnUnprovenStart is called before the first message, if the start is only the word of the sources.
	// Only [node.Query.After], or the very beginning of the history, proves that nothing was skipped.
	OnUnprovenStart func(start node.Cursor)
	// OnWarning is called with a text for people when the reader accepts an epoch in which one key is enough to
	// sign.
	OnWarning func(text string)
}

// NewVerifyingReader returns a reader that trusts one epoch of a group, and the epochs that follow it. Each source
// is a member or a replica, and they are tried in the given order. It does not connect yet.
func NewVerifyingReader(trust proof.Trust, sources []node.Source, opts VerifyOptions) *VerifyingReader {
	return &VerifyingReader{trust: trust, sources: slices.Clone(sources), opts: opts}
}

// Messages is like [node.Node.Messages].
func (r *VerifyingReader) Messages(ctx context.Context, from uint64) iter.Seq2[node.Message, error] {
	return r.Read(ctx, node.Query{From: from, Follow: true})
}

// Read is like [node.Node.Read], with these differences:
//
//   - An index is valid at one source only. So with several sources, the query may have no Origin, and no From
//     but 0, 1 and [node.Live].
//   - Checkpoints come between pages, and have no Next and no Origin. Save their [node.Place.Trust] with their
//     cursor.
//   - Without Follow, every source is read to its end, since any one of them might stop early. The read
//     fails if a source says that it has more than was shown, and does not deliver it.
//   - A follower waits for as long as some source that has answered before may come back. Otherwise a read that
//     cannot go on ends with [ErrNoSource].
//   - [proof.ErrRival] ends the read at once. So does [proof.ErrGap], if a page of an ordered epoch shows that the
//     start on which the sources agreed is false.
func (r *VerifyingReader) Read(ctx context.Context, q node.Query) iter.Seq2[node.Message, error] {
	pages := r.Pages(ctx, q)
	return func(yield func(node.Message, error) bool) {
		for page, err := range pages {
			if err != nil {
				yield(node.Message{}, err)
				return
			}
			for _, m := range page.Messages {
				if !yield(msgstream.NodeMessage(m), nil) {
					return
				}
			}
		}
	}
}

// A VerifiedPage is a page that a [VerifyingReader] has accepted.
type VerifiedPage struct {
	// Messages are the page's messages that the query selects, and that the reader has not had before.
	Messages []proof.Message
	// Evidence is the whole page, with its statement. Whoever is given the Evidence of every page, in order, can
	// check the same messages with a [proof.Verifier] and no network.
	Evidence proof.Page
}

// Pages is like [VerifyingReader.Read], for a caller that handles messages in bulk or keeps their statements. A
// page may have no messages to show.
func (r *VerifyingReader) Pages(ctx context.Context, q node.Query) iter.Seq2[VerifiedPage, error] {
	q.After, q.Topics = maps.Clone(q.After), slices.Clone(q.Topics)
	findStarts := func() ([]follow.Cursor, error) { return r.findStarts(ctx, q) }
	if q.From == node.Live { // Live counts from this call, and not from the start of the loop
		starts, err := findStarts()
		findStarts = func() ([]follow.Cursor, error) { return starts, err }
	}
	return func(yield func(VerifiedPage, error) bool) {
		for tries, begun := 1, false; ; tries++ {
			starts, err := findStarts()
			if err == nil {
				err = r.readFrom(ctx, q, starts, func(p VerifiedPage) bool { begun = true; return yield(p, nil) })
			}
			// A busy source may prune its oldest message between naming it and serving it.
			if errors.Is(err, node.ErrPruned) && !begun && q.From == 0 && q.After == nil && tries < startTries {
				continue
			}
			if err != nil {
				yield(VerifiedPage{}, err)
			}
			return
		}
	}
}

const (
	// A source may take long to find a start, since it may be copying history. But a liar must not hold up the read
	// for ever, nor for more than startGrace once another source has answered.
	startTimeout, startGrace = 2 * time.Minute, time.Second
	startTries               = 3
)

// findStarts checks the query, and returns the cursors at which it may start.
func (r *VerifyingReader) findStarts(ctx context.Context, q node.Query) ([]follow.Cursor, error) {
	switch err := q.Validate(); {
	case err != nil:
		return nil, err
	case len(r.sources) == 0 || slices.Contains(r.sources, nil):
		return nil, errors.New("a verifying reader needs at least one source, and none may be nil")
	case len(r.sources) > 1 && (q.Origin != "" || q.From > 1 && q.From != node.Live):
		return nil, errors.New("an index may hold at one source only; with several sources, start after a cursor")
	case q.After != nil && q.Origin == "":
		return []follow.Cursor{q.After}, nil
	}
	return follow.Starts(ctx, follow.Names(r.sources), cmp.Or(r.grace, startGrace), func(ctx context.Context, i int) (follow.Cursor, error) {
		ctx, cancel := context.WithTimeout(ctx, startTimeout)
		defer cancel()
		start, err := node.StartOf(ctx, r.sources[i], q)
		// The reader already knows this start. It has asked the source only to learn whether it refuses the query.
		if q.After != nil || q.From == 1 {
			return q.After, err
		}
		return start.Cursor, err
	})
}

func (r *VerifyingReader) readFrom(ctx context.Context, q node.Query, starts []follow.Cursor, yield func(VerifiedPage) bool) error {
	newVerifier := func(start follow.Cursor) (*proof.Verifier, error) {
		return proof.NewVerifier(r.trust, proof.Query{After: start, Group: q.Group, Topics: q.Topics})
	}
	loop := r.loop(q)
	chooser := loop
	chooser.Follow = q.Follow && q.From == node.Live // only a live reader has to wait for a first message
	start, err := chooser.ChooseStart(ctx, starts, newVerifier)
	if err == nil {
		loop.Verifier, err = newVerifier(start)
	}
	if err != nil {
		return err
	}
	// If the sources differ on the start, a liar among them must not be able to fail the read.
	differs := func(other follow.Cursor) bool { return !maps.Equal(other, start) }
	loop.CheckStart = q.After == nil && !slices.ContainsFunc(starts, differs)
	var place node.Place
	checkpoint := func(cursor node.Cursor, trust proof.Trust) error {
		if q.Checkpoint == nil {
			return nil
		}
		place.Cursor, place.Trust = maps.Clone(cursor), trust.String()
		return q.Checkpoint(place)
	}
	warned := false
	for step, err := range loop.Steps(ctx) {
		if err != nil {
			return err
		}
		if len(step.Page.Chain) > 0 && !warned && r.opts.OnWarning != nil {
			if warning := loop.Verifier.Chain().Warning(); warning != "" {
				warned = true
				r.opts.OnWarning(warning)
			}
		}
		if place.Group == "" { // the first page has shown the trusted epoch
			place.Group, place.Pruned = step.Page.Chain[0].FirstID().String(), r.noteStart(q, start)
			if err := checkpoint(start, r.trust); err != nil {
				return err
			}
		}
		if !yield(VerifiedPage{step.Messages, step.Page}) {
			return nil
		}
		if step.Page.Statement != "" {
			if err := checkpoint(step.Cursor, loop.Verifier.Trust()); err != nil {
				return err
			}
		}
	}
	return nil
}

// noteStart reports a start that is not proven, and returns the count for [node.Place.Pruned].
func (r *VerifyingReader) noteStart(q node.Query, start node.Cursor) (pruned uint64) {
	skipped, allKept := follow.Skipped(start), q.From == 0 && q.Last == 0
	if q.After != nil || q.From == 1 || allKept && skipped == 0 {
		return 0
	}
	if r.opts.OnUnprovenStart != nil {
		r.opts.OnUnprovenStart(maps.Clone(start))
	}
	if !allKept {
		return 0
	}
	return skipped
}

func (r *VerifyingReader) loop(q node.Query) follow.Reader {
	loop := follow.Reader{Follow: q.Follow, Temporary: IsTemporary, OnSource: r.opts.OnSource, Interval: r.interval}
	for i, name := range follow.Names(r.sources) {
		loop.Sources = append(loop.Sources, follow.Source{
			Name: name,
			Pages: func(ctx context.Context, after follow.Cursor, live bool) iter.Seq2[proof.Page, error] {
				return r.sources[i].Pages(ctx, node.PageQuery{Query: node.Query{After: after, Group: q.Group, Topics: q.Topics, Follow: live}, Trust: r.trust})
			},
			End: func(ctx context.Context) (follow.Cursor, error) {
				end, err := node.StartOf(ctx, r.sources[i], node.Query{From: node.Live, Topics: q.Topics})
				return end.Cursor, err
			},
		})
	}
	return loop
}
