package api

import (
	"bytes"
	"context"
	"iter"
	"net/http"
	"time"

	"github.com/bcrb-net/bcrb/node"
)

// The pause between attempts to reach a node that has gone. On the network it doubles.
const redialInterval, longestRedial = 100 * time.Millisecond, 2 * time.Second

// IsPassing reports whether err is one that a follower waits out.
func IsPassing(err error) bool {
	return isAny(err, errLost, ErrBusy, errDropped, ErrNotRunning, ErrStarting, node.ErrClosed)
}

// Query selects messages.
type Query struct {
	// From is the first index: 0 for the oldest kept, [node.Live] for the next.
	From uint64

	// After, Last and Topics are as in [node.Query]. Only a reader that began with a cursor
	// carries on if another member takes the place of its node.
	After  node.Cursor
	Last   uint64
	Topics []string

	// Group and Origin are as in [node.Query].
	Group, Origin string

	// Limit, unless zero, ends the sequence after that many messages.
	Limit uint64

	// Checkpoint is as in [node.Query].
	Checkpoint func(node.Place) error

	// OnWarning, if set, is called with what the node finds odd about the first request.
	OnWarning func(text string)

	// OnPruned, if set, is called before the first message if [node.Place.Pruned] is not zero.
	OnPruned func(count uint64)

	// Follow goes on past the history. A follower that has once reached the
	// node waits out its restarts, and resumes with no gap or repeat.
	Follow bool

	// OnLink, if set, is called by the iterating goroutine with true whenever
	// the stream opens, and with false whenever a follower loses it.
	OnLink func(up bool)

	// OnFailure, if set, is called likewise when a follower learns that the node
	// stopped by itself, once for each cause in a row.
	OnFailure func(cause string)

	// OnCopying, if set, is called likewise when the stream opens but must wait for
	// history that the node is still copying, with the oldest index that it has.
	OnCopying func(oldest uint64)
}

// Messages yields the messages that q selects, which the caller may keep. An
// error comes last; the end of ctx is one.
func (c *Client) Messages(ctx context.Context, q Query) iter.Seq2[node.Message, error] {
	return func(yield func(node.Message, error) bool) {
		for chunk, err := range c.Chunks(ctx, q) {
			if err != nil {
				yield(node.Message{}, err)
				return
			}
			for _, m := range chunk {
				m.Data = bytes.Clone(m.Data)
				if !yield(m, nil) {
					return
				}
			}
		}
	}
}

// Chunks is Messages without the copy: it yields all that has arrived at once,
// never nothing, and reuses the slice and each Data in the next step.
func (c *Client) Chunks(ctx context.Context, q Query) iter.Seq2[[]node.Message, error] {
	return func(yield func([]node.Message, error) bool) {
		r := newReader(c, q, func(chunk []node.Message) bool { return yield(chunk, nil) })
		err := node.Query{From: q.From, After: q.After, Last: q.Last, Topics: q.Topics}.Validate()
		if err == nil {
			err = r.run(ctx)
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

// Identify returns the lasting ID of the node's group, and the origin of its indexes. Every
// release gives them in the header of a stream, except that the first gives no group.
func (c *Client) Identify(ctx context.Context) (group, origin string, err error) {
	err = c.ask(ctx, request{method: http.MethodGet, target: "/v1/messages?from=new&format=binary"}, func(conn *clientConn) error {
		conn.expectWithin(deadAfter)
		header, _, err := readResponse(conn)
		if group, origin = header.Get(headerGroup), header.Get(headerOrigin); err == nil && origin == "" {
			return errNoNode
		}
		return err
	})
	return group, origin, blame(ctx, err)
}
