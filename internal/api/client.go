package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/node"
)

// verdictGrace is how long a publisher that gave up waits to hear whether it was in time.
const verdictGrace = 3 * time.Second

var errNoFeature = errors.New("the running node is of a release without topics, keys, cursors and counts from the end; " +
	"restart it with this bcrb-node")

// Client talks to a node, through the socket in its home or over the network. It is safe
// for concurrent use, and outlives restarts of the node.
//
// On the socket each call has a connection of its own. That costs microseconds, and spares
// the doubt that a pooled one leaves when it turns out to be dead. On the network a
// connection is kept for a moment, and checked before it is used again.
//
// Errors match those of package node with [errors.Is].
type Client struct {
	dir    string
	remote *remote // instead of dir
}

// NewClient returns a client for the home dir. It does not connect yet.
func NewClient(dir string) *Client { return &Client{dir: dir} }

// IsRemote reports whether the client goes over the network.
func (c *Client) IsRemote() bool { return c.remote != nil }

// CloseIdle closes at once the connections that are kept for later calls.
func (c *Client) CloseIdle() {
	if c.remote != nil {
		c.remote.closeIdle()
	}
}

// Ping checks that the node takes connections.
func (c *Client) Ping(ctx context.Context) error {
	conn, err := c.connect(ctx)
	if err != nil {
		return err
	}
	return conn.Close()
}

// Status returns the node's status.
func (c *Client) Status(ctx context.Context) (node.Status, error) {
	report, err := c.Report(ctx)
	return report.Status, err
}

// Report is Status with the state of a key ceremony.
func (c *Client) Report(ctx context.Context) (Report, error) {
	report, err := getJSON[Report](ctx, c, "/v1/status")
	if err == nil && report.GroupID == "" {
		err = errNoNode
	}
	report.Protocol = max(report.Protocol, 1) // a release with only that version does not say so
	return report, err
}

// AwaitDelivery waits until the node has delivered its own message seq.
func (c *Client) AwaitDelivery(ctx context.Context, seq uint64) error {
	answer, err := getJSON[receipt](ctx, c, fmt.Sprintf("/v1/delivery?seq=%d", seq))
	if err == nil && answer.Seq != seq {
		err = errNoNode
	}
	return err
}

// Publish returns the message's seq once it is on the node's disk. Any error
// but [node.ErrUnknownOutcome] means that nothing was sent.
func (c *Client) Publish(ctx context.Context, message []byte) (seq uint64, err error) {
	return c.PublishWith(ctx, node.Envelope{}, message)
}

// PublishWith is Publish with a topic, a key or both.
func (c *Client) PublishWith(ctx context.Context, e node.Envelope, message []byte) (seq uint64, err error) {
	if len(message) > node.MaxMessageSize {
		return 0, tooLarge(node.MaxMessageSize)
	}
	return c.publish(ctx, "/v1/messages", e, message)
}

// PublishBatch is like Publish for all of a batch's messages or none, and
// returns the first one's seq.
func (c *Client) PublishBatch(ctx context.Context, batch *Batch) (first uint64, err error) {
	return c.PublishBatchWith(ctx, node.Envelope{}, batch)
}

// PublishBatchWith is PublishBatch with a topic, a key or both.
func (c *Client) PublishBatchWith(ctx context.Context, e node.Envelope, batch *Batch) (first uint64, err error) {
	return c.publish(ctx, "/v1/batches", e, batch.body)
}

func (c *Client) publish(ctx context.Context, target string, e node.Envelope, body []byte) (uint64, error) {
	if err := e.Validate(); err != nil {
		return 0, err
	}
	// An old node would ignore the key's header. It refuses the parameter, even an empty one.
	if e != (node.Envelope{}) {
		target += "?topic=" + url.QueryEscape(e.Topic)
	}
	for {
		conn, err := c.connect(ctx)
		if err != nil {
			return 0, err
		}
		reused := conn.reused
		seq, err := conn.post(ctx, request{http.MethodPost, target, e.Key, body})
		switch {
		case isFromOldNode(err):
			return 0, errNoFeature
		case !reused || errors.Is(err, node.ErrUnknownOutcome) || !isAny(err, errLost, errDropped):
			return seq, err
		}
	}
}

func (c *clientConn) post(ctx context.Context, r request) (uint64, error) {
	// Closing only our half cancels the request, and leaves the node a way to
	// say whether it had already accepted the messages.
	stop := context.AfterFunc(ctx, func() {
		_ = c.raw.CloseWrite()
		_ = c.SetDeadline(time.Now().Add(verdictGrace))
	})
	writeErr := c.send(r)
	answer, err := readJSON[receipt](c)
	c.release(stop() && writeErr == nil)
	if err == nil && answer.Seq == 0 {
		err = errNoNode
	}
	switch {
	case err == nil || errors.Is(err, node.ErrUnknownOutcome):
		return answer.Seq, err
	case !isVerdict(err) && writeErr == nil: // the node acts only on a whole request
		return 0, fmt.Errorf("%w: %w", node.ErrUnknownOutcome, err)
	}
	return 0, blame(ctx, err)
}

// isFromOldNode knows the words in which past releases refuse what they lack.
func isFromOldNode(err error) bool {
	return errors.Is(err, errBadRequest) &&
		(strings.Contains(err.Error(), "unknown parameter") || strings.HasSuffix(err.Error(), "give json or binary"))
}

func getJSON[T any](ctx context.Context, c *Client, target string) (T, error) {
	return askJSON[T](ctx, c, http.MethodGet, target, nil)
}

func askJSON[T any](ctx context.Context, c *Client, method, target string, body []byte) (answer T, err error) {
	err = c.ask(ctx, request{method: method, target: target, body: body}, func(conn *clientConn) (err error) {
		answer, err = readJSON[T](conn)
		return err
	})
	return answer, blame(ctx, err)
}

// ask sends a request and has read take the answer. It asks again if a connection that
// was kept proves dead before any answer, so the request must be safe to repeat.
func (c *Client) ask(ctx context.Context, r request, read func(*clientConn) error) error {
	for {
		conn, err := c.connect(ctx)
		if err != nil {
			return err
		}
		stop := context.AfterFunc(ctx, func() { conn.Close() })
		// If this fails so does reading, unless the node has said why it hung up.
		writeErr := conn.send(r)
		err = read(conn)
		stale := conn.reused && isAny(err, errLost, errDropped)
		if conn.release(stop() && writeErr == nil); !stale {
			return err
		}
	}
}

// blame prefers the end of ctx to whatever failure that brought about.
func blame(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}
