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

// A follower pauses for redialInterval between attempts to reach a node that has gone. On the network, the
// pause doubles up to longestRedial.
const redialInterval, longestRedial = 100 * time.Millisecond, 2 * time.Second

// Messages is like [node.Node.Messages]. It reconnects as [Client.Read] does.
func (c *Client) Messages(ctx context.Context, from uint64) iter.Seq2[node.Message, error] {
	return c.Read(ctx, node.Query{From: from, Follow: true})
}

// Read is like [node.Node.Read]. Once a follower has reached the node, it waits through restarts of the node
// and failures of the network, and then continues with no gap or repeat.
//
// Behind a load balancer, another member may answer after a reconnection. The follower continues at that
// member only if its query has [node.Query.After], and if that member accepts the same token. If a follower
// with After reaches a member that has been removed, it reconnects a few times before it yields
// [node.ErrLeft], in case the load balancer then chooses another member.
//
// If the client's token is limited to some topics, a query without [node.Query.Topics] reads all of those. A
// query with a pattern that reaches outside them fails with [ErrForbidden].
func (c *Client) Read(ctx context.Context, q node.Query) iter.Seq2[node.Message, error] {
	err := q.Validate()
	if err == nil && q.From == node.Live { // resolve Live now, because the caller's loop may start later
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

// ReadOptions holds the settings of [Client.ReadChunks]. Any field may be left out. The functions are called
// on the goroutine that runs the loop.
type ReadOptions struct {
	// Limit ends the sequence after that many messages. Unlike breaking out of the loop, it keeps the node
	// from sending more. Zero means no limit.
	Limit uint64

	// OnLink is called with true whenever the stream opens, and with false whenever a follower loses it.
	OnLink func(up bool)
	// OnFailure is called when a follower learns that a failure has stopped the node. It is not called twice
	// in a row with the same cause, unless the stream was open in between.
	OnFailure func(cause string)
	// OnCopying is called when the stream opens but must wait for history that the node is still copying.
	// oldest is the oldest index that the node has so far.
	OnCopying func(oldest uint64)
	// OnPruned is called before the first message if [node.Place.Pruned] is not zero.
	OnPruned func(count uint64)
	// OnWarning is called if the node thinks that the query may be a mistake. The text is meant for people.
	OnWarning func(text string)
}

// ReadChunks is like [Client.Read], for a reader that handles messages in bulk. Each step yields all the
// messages that have arrived, which is at least one. The slice and each message's Data are reused in the next
// step.
//
// Here [node.Live] stands for the first message delivered after the stream opens, and not after this call.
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

// identify returns the lasting ID of the node's group, and the node's index origin. It takes them from the
// header of a message stream. A node of bcrb's first release sends no lasting ID, and group is then empty.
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
