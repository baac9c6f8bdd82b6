package client

import (
	"bytes"
	"cmp"
	"context"
	"iter"
	"maps"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/node"
)

// The pause between attempts to reach a node that has gone. On the network it doubles.
const redialInterval, longestRedial = 100 * time.Millisecond, 2 * time.Second

// Messages is [node.Node.Messages], and follows as [Client.Read] does.
func (c *Client) Messages(ctx context.Context, from uint64) iter.Seq2[node.Message, error] {
	return c.Read(ctx, node.Query{From: from, Follow: true})
}

// Read is [node.Node.Read]. A follower that has once reached the node waits out its
// restarts and a broken network, and goes on with no gap or repeat. If another member then
// answers, as behind a load balancer, only one that began with [node.Query.After] goes on, and
// only if that member knows the token too. Such a follower also asks a few more times before it
// gives [node.ErrLeft], in case the URL then leads to another member.
func (c *Client) Read(ctx context.Context, q node.Query) iter.Seq2[node.Message, error] {
	err := q.Validate()
	if err == nil && q.From == node.Live { // from this call on, and not from the loop's start
		q.From, err = c.Delivered(ctx)
		q.From++
	}
	chunks := c.ReadChunks(ctx, q, ReadOptions{})
	return func(yield func(node.Message, error) bool) {
		if err != nil {
			yield(node.Message{}, err)
			return
		}
		for chunk, err := range chunks {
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

// ReadOptions has what [Client.ReadChunks] takes besides a query. Any field may be left out.
// The functions are called on the goroutine that iterates.
type ReadOptions struct {
	// Limit ends the sequence after that many messages. Unlike a break, it keeps the node from sending more.
	Limit uint64

	// OnLink is called with true whenever the stream opens, and with false whenever a follower loses it.
	OnLink func(up bool)
	// OnFailure is called when a follower learns that the node stopped by itself, once for each cause in a row.
	OnFailure func(cause string)
	// OnCopying is called when the stream opens but must wait for history that the node is
	// still copying, with the oldest index that the node has.
	OnCopying func(oldest uint64)
	// OnPruned is called before the first message if [node.Place.Pruned] is not zero.
	OnPruned func(count uint64)
	// OnWarning is called with what the node finds odd about the query, in words for a person.
	OnWarning func(text string)
}

// ReadChunks is [Client.Read] for a reader that passes messages on in bulk. Each step yields all
// that have arrived, which is at least one. The slice and each Data are reused in the next step.
// Here [node.Live] stands for the first message after the stream opens, and not after this call.
func (c *Client) ReadChunks(ctx context.Context, q node.Query, opts ReadOptions) iter.Seq2[[]node.Message, error] {
	q.After, q.Topics = maps.Clone(q.After), slices.Clone(q.Topics)
	return func(yield func([]node.Message, error) bool) {
		err := q.Validate()
		if err == nil {
			r := &reader{client: c, query: q, opts: opts, position: msgstream.NewTracker(q.After), remaining: cmp.Or(opts.Limit, math.MaxUint64)}
			r.yield = func(chunk []node.Message) bool { return yield(chunk, nil) }
			err = r.run(ctx)
		}
		if err != nil {
			yield(nil, err)
		}
	}
}

// Origin is [node.Node.Origin]. Over the network it needs the right to read.
func (c *Client) Origin(ctx context.Context) (string, error) {
	_, origin, err := c.identify(ctx)
	return origin, err
}

// identify returns the lasting ID of the node's group, and the origin of its indexes. Every
// release gives them in the header of a stream, except that the first gives no group.
func (c *Client) identify(ctx context.Context) (group, origin string, err error) {
	err = c.ask(ctx, request{method: http.MethodGet, target: api.PathMessages + "?from=new&format=binary"}, func(conn *clientConn) error {
		conn.expectWithin(deadAfter)
		header, _, err := readResponse(conn)
		if group, origin = header.Get(api.HeaderGroup), header.Get(api.HeaderOrigin); err == nil && origin == "" {
			return errNoNode
		}
		return err
	})
	return group, origin, preferContextErr(ctx, err)
}
