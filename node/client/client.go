// Package client uses a bcrb node that runs in another process: through the socket in its
// home, or over the network with a token.
//
// A [Client] has the methods of [node.Node] for publishing, reading, status and changing
// members, which are documented there. Those that cannot fail there take a context and
// return an error here. Errors match those of package node with [errors.Is].
package client

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

// A call that fails with any of these had no effect.
var (
	// ErrNotRunning means that no node answers in the home, or at the URL.
	ErrNotRunning = api.ErrNotRunning
	// ErrStarting means that the node is opening its home, or has yet to join its group.
	ErrStarting = api.ErrStarting
	// ErrBusy means that the node has its limit of clients, so try again later.
	ErrBusy = api.ErrBusy
	// ErrUnauthorized means that the token is missing, wrong or removed.
	ErrUnauthorized = api.ErrUnauthorized
	// ErrForbidden means that the token lacks the right to a call.
	ErrForbidden = api.ErrForbidden
)

// A Client talks to one node. It is safe for concurrent use, and outlives restarts of the node.
// If a message of [Client.PublishAsync] fails, as it may in one, call [Client.Resume] to publish again.
type Client struct {
	api   *api.Client
	queue *queue
}

func wrap(c *api.Client) *Client { return &Client{c, &queue{api: c, stream: new(stream)}} }

// New returns a client for the node whose home is dir. It does not connect yet.
func New(dir string) *Client { return wrap(api.NewClient(dir)) }

// An Option changes how [NewRemote] reaches a node.
type Option func(*settings)

type settings struct{ remote api.Remote }

// WithTLS sets the configuration for an https URL, as to trust a private authority.
func WithTLS(config *tls.Config) Option { return func(s *settings) { s.remote.TLS = config } }

// WithPlainHTTP allows an http URL beyond this machine, which shows the token and the
// messages to the network.
func WithPlainHTTP() Option { return func(s *settings) { s.remote.PlainHTTP = true } }

// NewRemote returns a client for the node at url, which may have a path under which a
// proxy serves it. It does not connect yet.
func NewRemote(url, token string, opts ...Option) (*Client, error) {
	s := settings{api.Remote{URL: url, Token: token}}
	for _, opt := range opts {
		opt(&s)
	}
	c, err := api.NewRemoteClient(s.remote)
	if errors.Is(err, api.ErrExposed) {
		return nil, fmt.Errorf("%w; use https, or client.WithPlainHTTP if you trust the network", err)
	} else if err != nil {
		return nil, err
	}
	return wrap(c), nil
}

// Close gives up the messages of [Client.PublishAsync] that are not accepted yet, and closes
// the connections that are kept for later calls. It does not stop the node, or other calls.
func (c *Client) Close() error {
	c.queue.abandon()
	c.api.CloseIdle()
	return nil
}

// Publish is [node.Node.Publish]. A connection that breaks before the answer gives
// [node.ErrUnknownOutcome], and any other error means that nothing was sent. If the
// context ends, it waits up to three seconds more to learn which.
func (c *Client) Publish(ctx context.Context, payload []byte) (seq uint64, err error) {
	return c.PublishWith(ctx, node.Envelope{}, payload)
}

// PublishBatch is [node.Node.PublishBatch].
func (c *Client) PublishBatch(ctx context.Context, payloads [][]byte) (first uint64, err error) {
	return c.PublishWith(ctx, node.Envelope{}, payloads...)
}

// PublishWith is [node.Node.PublishWith]. With a key, repeat the call at the same node
// after an unknown outcome.
func (c *Client) PublishWith(ctx context.Context, e node.Envelope, payloads ...[]byte) (first uint64, err error) {
	var batch api.Batch
	for _, payload := range payloads {
		if !batch.Add(payload) {
			return 0, fmt.Errorf("%w: one call takes up to %d messages, and %d bytes in all",
				node.ErrTooLarge, node.MaxBatchMessages, node.MaxBatchSize)
		}
	}
	if err := c.queue.awaitTurn(ctx); err != nil { // so that seqs follow the order of the calls
		return 0, err
	}
	return c.api.PublishBatchWith(ctx, e, &batch)
}

// AwaitDelivery is [node.Node.AwaitDelivery]. It fails if the node stops, and is safe to repeat.
func (c *Client) AwaitDelivery(ctx context.Context, seq uint64) error {
	return c.api.AwaitDelivery(ctx, seq)
}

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
	if err != nil {
		return func(yield func(node.Message, error) bool) { yield(node.Message{}, err) }
	}
	return c.api.Messages(ctx, api.Query{
		From: q.From, After: maps.Clone(q.After), Last: q.Last, Topics: slices.Clone(q.Topics), Follow: q.Follow, Checkpoint: q.Checkpoint,
		Group: q.Group, Origin: q.Origin,
	})
}

// Origin is [node.Node.Origin]. Over the network it needs the right to read.
func (c *Client) Origin(ctx context.Context) (string, error) {
	_, origin, err := c.api.Identify(ctx)
	return origin, err
}

// Delivered is [node.Node.Delivered].
func (c *Client) Delivered(ctx context.Context) (uint64, error) {
	status, err := c.Status(ctx)
	return status.Delivered, err
}

// Status is [node.Node.Status].
func (c *Client) Status(ctx context.Context) (node.Status, error) { return c.api.Status(ctx) }

// Epochs is [node.Node.Epochs].
func (c *Client) Epochs(ctx context.Context) ([]node.Epoch, error) { return c.api.Epochs(ctx) }
