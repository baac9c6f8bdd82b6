// Package client uses a bcrb node that runs in another process: through the socket in its
// home, or over the network with a token.
//
// A [Client] has the methods of [node.Node] for publishing, reading, status and changing
// members, which are documented there. Those that cannot fail there take a context and
// return an error here. Errors match those of package node with [errors.Is].
// A Client is a [node.Publisher] and a [node.Reader].
package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

// A Client talks to one node. It is safe for concurrent use, and outlives restarts of the node.
// If a message of [Client.PublishAsync] fails, as it may in one, call [Client.Resume] to publish again.
type Client struct {
	// On the socket each call has a connection of its own. That costs microseconds, and spares
	// the doubt that a pooled one leaves when it turns out to be dead. On the network a
	// connection is kept for a moment, and checked before it is used again.
	dir    string
	remote *remote // instead of dir
	queue  *queue
}

// New returns a client for the node whose home is dir. It does not connect yet.
func New(dir string) *Client { return newClient(dir, nil) }

func newClient(dir string, r *remote) *Client {
	c := &Client{dir: dir, remote: r}
	c.queue = &queue{client: c, generation: new(generation)}
	return c
}

// Close gives up the messages of [Client.PublishAsync] that are not accepted yet, and closes
// the connections that are kept for later calls. It does not stop the node, or other calls.
func (c *Client) Close() error {
	c.queue.abandon()
	if c.remote != nil {
		c.remote.closeIdle()
	}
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
	var size int
	for _, payload := range payloads {
		size += len(payload)
	}
	var batch api.Batch
	batch.Grow(min(len(payloads), node.MaxBatchMessages), min(size, node.MaxBatchSize))
	for _, payload := range payloads {
		if !batch.Add(payload) {
			return 0, fmt.Errorf("%w: one call takes up to %d messages, and %d bytes in all",
				node.ErrTooLarge, node.MaxBatchMessages, node.MaxBatchSize)
		}
	}
	if err := c.queue.awaitTurn(ctx); err != nil { // so that seqs follow the order of the calls
		return 0, err
	}
	return c.sendBatch(ctx, e, &batch)
}

// AwaitDelivery is [node.Node.AwaitDelivery]. It fails if the node stops, and is safe to repeat.
func (c *Client) AwaitDelivery(ctx context.Context, seq uint64) error {
	answer, err := getJSON[api.Receipt](ctx, c, fmt.Sprint(api.PathDelivery, "?seq=", seq))
	if err == nil && answer.Seq != seq {
		err = errNoNode
	}
	return err
}

// Delivered is [node.Node.Delivered].
func (c *Client) Delivered(ctx context.Context) (uint64, error) {
	status, err := c.Status(ctx)
	return status.Delivered, err
}

// Status is [node.Node.Status].
func (c *Client) Status(ctx context.Context) (node.Status, error) {
	report, err := c.Report(ctx)
	return report.Status, err
}

type (
	// A Report is a node's Status, and a Ceremony that is nil once the node has joined its group.
	// Its JSON is the answer to GET /v1/status.
	Report = api.Report
	// A Ceremony says how far a node has come in joining its group. Its fields are those of "ceremony"
	// in that answer: Members, Deals, Signatures, Waiting and Change. String puts them in words.
	Ceremony = api.Ceremony
)

// Report is [Client.Status] with the state of a key ceremony.
func (c *Client) Report(ctx context.Context) (Report, error) {
	report, err := getJSON[Report](ctx, c, api.PathStatus)
	if err == nil && report.GroupID == "" {
		err = errNoNode
	}
	report.Protocol = max(report.Protocol, 1) // a release with only that version does not say so
	return report, err
}

// Ping checks that the node takes connections. It makes no request, so it needs no token, and
// does not wait for a node that is opening its home.
func (c *Client) Ping(ctx context.Context) error {
	conn, err := c.connect(ctx)
	if err != nil {
		return err
	}
	return conn.Close()
}

// ReloadTokens returns once the node has ended the requests of every token that is no longer in its
// home's tokens.toml. The node finds that out by itself within a second, and admits no new request
// of such a token in any case. It works only on the socket.
func (c *Client) ReloadTokens(ctx context.Context) error {
	_, err := askJSON[struct{}](ctx, c, http.MethodPost, api.PathTokensChanged, nil)
	// On the socket any refusal will do: a node that does not know the path has no tokens, and one
	// that is stopping ends every request.
	if _, refused := errors.AsType[*api.Failure](err); refused && c.remote == nil {
		return nil
	}
	return err
}
