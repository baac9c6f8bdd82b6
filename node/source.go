package node

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/follow"
	"github.com/bcrb-net/bcrb/proof"
)

// A Source is what a [Replica], or the verifying reader of package client, reads from. A [Node], a Replica and the
// Client of package client are all sources. All that a source gives is checked, so it need not be trusted. If a
// source has a String method, that gives its name in errors and in a status. No method will be added to this
// interface.
type Source interface {
	Read(ctx context.Context, q Query) iter.Seq2[Message, error]
	Pages(ctx context.Context, q PageQuery) iter.Seq2[proof.Page, error]
	Prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error)
}

// StartOf returns where a source says that a query starts, which is the query's first checkpoint. For example,
// the start of a query from [Live] is the end of the source's history. Unless StartOf fails, the cursor is not nil.
// It fails for an index past that end, because no cursor can stand for such a start.
func StartOf(ctx context.Context, s Source, q Query) (start Place, _ error) {
	q.Follow, q.Checkpoint = false, func(p Place) error {
		if start = p; p.Cursor == nil {
			start.Cursor = Cursor{}
		}
		return errStopped
	}
	for _, err := range s.Read(ctx, q) {
		if start.Cursor == nil && err != nil {
			return Place{}, err
		}
		break
	}
	switch {
	case q.From > 1 && q.From != Live && follow.Skipped(start.Cursor) < q.From-1:
		return Place{}, fmt.Errorf("index %d is past the end of the history, and no page can start there", q.From)
	case q.From > 1 && q.From != Live && follow.Skipped(start.Cursor) > q.From-1:
		return Place{}, fmt.Errorf("it named a start that lies after index %d", q.From)
	case start.Cursor == nil:
		return Place{}, errors.New("it did not say where the read starts")
	}
	return start, nil
}
