// Package client uses a bcrb node that runs in another process. [New] reaches the node through the Unix
// socket in its home, and [NewRemote] reaches it over the network with a token.
//
// A [Client] has the methods of [node.Node] for publishing, reading, status and changing members. They are
// documented at node.Node, and only the differences are described here. Methods that cannot fail on a Node
// take a context and return an error on a Client. Errors match those of package node with [errors.Is].
//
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

// A Client talks to one node. It is safe for concurrent use, and keeps working after the node restarts. A
// message of [Client.PublishAsync] may fail during a restart; call [Client.Resume] to publish again after
// that.
type Client struct {
	// On the socket, each call opens its own connection, which costs only microseconds. A reused connection
	// might turn out to be dead, and the outcome of a publish on it would then be unknown. On the network, the
	// client does reuse connections, but keeps each only for a moment, and checks it before using it again.
	dir    string
	remote *remote // set instead of dir for a client on the network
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

// Publish is like [node.Node.Publish]. If the connection breaks before the answer arrives, the error is
// [node.ErrUnknownOutcome]. Any other error means that nothing was sent. If the context ends, Publish waits
// up to three seconds more, to learn whether the node had accepted the message.
func (c *Client) Publish(ctx context.Context, payload []byte) (seq uint64, err error) {
	return c.PublishWith(ctx, node.Envelope{}, payload)
}

// PublishBatch is [node.Node.PublishBatch].
func (c *Client) PublishBatch(ctx context.Context, payloads [][]byte) (first uint64, err error) {
	return c.PublishWith(ctx, node.Envelope{}, payloads...)
}

// PublishWith is like [node.Node.PublishWith]. If the envelope has a key, it is safe to repeat the call at
// the same node after an unknown outcome.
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
	// A Report holds a node's Status, and the progress of its key ceremony in the field Ceremony. That field
	// is nil once the node has joined its group. A Report's JSON form is the answer to GET /v1/status.
	// Its field Scope is nil unless the client has a scoped token.
	Report = api.Report
	// A Ceremony says how far a node has come in joining its group. It has the fields of "ceremony" in the
	// answer to GET /v1/status: Members, Deals, Signatures, Waiting and Change. Its String method describes
	// them in words.
	Ceremony = api.Ceremony
	// A Scope has the limits of a scoped token. Its field Topics lists the token's patterns, and is empty if
	// the token has every topic. Its field Expires is zero if the token never expires.
	Scope = api.Scope
)

// Report is like [Client.Status], and also returns the progress of a key ceremony and the token's scope.
func (c *Client) Report(ctx context.Context) (Report, error) {
	report, err := getJSON[Report](ctx, c, api.PathStatus)
	if err == nil && report.GroupID == "" {
		err = errNoNode
	}
	report.Protocol = max(report.Protocol, 1) // a node that knows only version 1 leaves this field out
	defaultToCausal(&report.Order)
	for i := range report.Proposals {
		defaultToCausal(&report.Proposals[i].Order)
	}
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

// ReloadTokens makes the node read its home's tokens.toml now. It returns once the node has ended the open
// requests of every token that is no longer in the file. It works only on the socket.
//
// Without this call, the node ends those requests within a second. It refuses new requests of a removed token
// at once in any case.
func (c *Client) ReloadTokens(ctx context.Context) error {
	_, err := askJSON[struct{}](ctx, c, http.MethodPost, api.PathTokensChanged, nil)
	// On the socket, any error that the node answers with counts as success, because no request of a removed
	// token can remain. Either the node does not know this path, and so is of a release without tokens, or it
	// is stopping, and so ends every request anyway.
	if _, refused := errors.AsType[*api.Failure](err); refused && c.remote == nil {
		return nil
	}
	return err
}
