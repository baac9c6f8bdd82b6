package node

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/lend"
	"github.com/bcrb-net/bcrb/internal/signing"
	"github.com/bcrb-net/bcrb/proof"
)

var (
	// ErrNotDelivered means that [Node.Prove] was asked for a message that this node has not delivered. The
	// message may still come, or may never have been sent.
	ErrNotDelivered = signing.ErrNotDelivered
	// ErrTooFewSigners means that fewer than f+1 members have signed for [Node.Prove] or [Node.Pages]. The error's
	// text names each of the others, with the reason: it is offline, say, or runs too old a release. If so many
	// have pruned the messages that no later try can succeed, the error is also [ErrPruned].
	ErrTooFewSigners = signing.ErrTooFewSigners
)

// Prove returns a proof that sender published a message with the given seq. Anyone who knows the group's
// fingerprint can check it, with package proof. The message may be of any epoch, and its sender may have left.
//
// The proof is made on request, so f+1 present members must be online and keep the message. This node need not be
// one of them. Prove waits two seconds for a message that is not delivered yet, and ten for signatures. It then
// fails with [ErrNotDelivered] or [ErrTooFewSigners]. At a member that has been removed, the error is [ErrLeft].
//
// While the group is busy, proofs and pages get only a small share of each member's time, and calls wait their
// turn.
func (n *Node) Prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error) {
	if err := cmp.Or(ctx.Err(), n.Err()); err != nil {
		return nil, err
	}
	p, err := n.manager.Signing().Prove(ctx, sender, seq)
	if err != nil {
		return nil, cmp.Or(n.Err(), err)
	}
	return p, nil
}

// Pages is like [Node.Read], but yields the messages in pages that f+1 members have signed, for a
// [proof.Verifier] to check. It fails as [Node.Prove] does if too few members sign. It does not call
// [Query.Checkpoint], since the statements move a verifier's cursor. It cannot start at an index past the end.
//
// The first page brings the chain of epochs and, unless the query has After, the start. It comes even if there is
// no message for it, and so does the first page after each change of members. Readers that follow with the same
// filter share their pages. So a page may begin before the query's start, and the caller must not change it.
//
// A member that has been removed gives no more pages, since nobody signs for it. As with Read, a query that follows
// gets [ErrLeft] only once the member is released.
func (n *Node) Pages(ctx context.Context, q PageQuery) iter.Seq2[proof.Page, error] {
	if q.From == Live {
		q.From = n.Delivered() + 1
	}
	q.After, q.Topics = maps.Clone(q.After), slices.Clone(q.Topics)
	return func(yield func(proof.Page, error) bool) {
		start, err := StartOf(ctx, n, q.Query)
		if q.After != nil {
			start.Cursor = nil
		}
		if err == nil {
			err = n.manager.Signing().Pages(ctx, start.Next, q.filter(), q.Follow, func(page proof.Page) bool {
				page.Start, start.Cursor = start.Cursor, nil
				return yield(page, nil)
			})
		}
		if errors.Is(err, ErrLeft) && q.Follow && lend.From(ctx) == nil { // for the reason given in runReader
			err = cmp.Or(n.awaitRelease(ctx), err)
		}
		if err != nil {
			yield(proof.Page{}, cmp.Or(n.Err(), err))
		}
	}
}

func (n *Node) awaitRelease(ctx context.Context) error {
	for state := n.manager.State(); !state.Released; state = n.manager.State() {
		if err := n.awaitProgress(ctx, state, nil); err != nil {
			return err
		}
	}
	return nil
}
