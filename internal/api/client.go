package api

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"syscall"
	"time"

	"github.com/bcrb-net/bcrb/node"
)

const (
	// verdictGrace is how long a publisher that gave up waits to hear whether
	// it was in time.
	verdictGrace = 3 * time.Second

	// queuePatience is how long to try a socket whose queue is full.
	queuePatience = 5 * time.Second

	maxAnswer = 64 << 20 // the list of epochs only ever grows
)

// errLost means that the connection broke, or the node did not answer.
var errLost = errors.New("lost the connection to the node")

// Client talks to the node that runs in a home. It is safe for concurrent use
// and holds nothing between calls, so it outlives restarts of the node.
//
// Each call has a connection of its own. That costs microseconds, and spares
// the doubt that a pooled one leaves when it turns out to be dead.
//
// Errors match those of package node with [errors.Is].
type Client struct {
	dir string
}

// NewClient returns a client for the home dir. It does not connect yet.
func NewClient(dir string) *Client { return &Client{dir: dir} }

// Ping checks that the socket takes connections.
func (c *Client) Ping(ctx context.Context) error {
	conn, err := c.connect(ctx)
	if err != nil {
		return err
	}
	return conn.Close()
}

// Status returns the node's status.
func (c *Client) Status(ctx context.Context) (node.Status, error) {
	return getJSON[node.Status](ctx, c, "/v1/status")
}

// Report is Status with the state of a key ceremony.
func (c *Client) Report(ctx context.Context) (Report, error) {
	return getJSON[Report](ctx, c, "/v1/status")
}

// AwaitDelivery waits until the node has delivered its own message seq.
func (c *Client) AwaitDelivery(ctx context.Context, seq uint64) error {
	_, err := getJSON[receipt](ctx, c, fmt.Sprintf("/v1/delivery?seq=%d", seq))
	return err
}

// Publish returns the message's seq once it is on the node's disk. Any error
// but [node.ErrUnknownOutcome] means that nothing was sent.
func (c *Client) Publish(ctx context.Context, message []byte) (seq uint64, err error) {
	if len(message) > node.MaxMessageSize {
		return 0, tooLarge(node.MaxMessageSize)
	}
	return c.post(ctx, "/v1/messages", message)
}

// PublishBatch is like Publish for all of a batch's messages or none, and
// returns the first one's seq.
func (c *Client) PublishBatch(ctx context.Context, batch *Batch) (first uint64, err error) {
	return c.post(ctx, "/v1/batches", batch.body)
}

func (c *Client) post(ctx context.Context, target string, body []byte) (uint64, error) {
	conn, err := c.connect(ctx)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	// Closing only our half cancels the request, and leaves the node a way to
	// say whether it had already accepted the messages.
	defer context.AfterFunc(ctx, func() {
		_ = conn.CloseWrite()
		_ = conn.SetDeadline(time.Now().Add(verdictGrace))
	})()

	writeErr := writeRequest(conn, http.MethodPost, target, body)
	answer, err := readJSON[receipt](conn)
	_, refused := errors.AsType[*failure](err)
	switch {
	case err == nil || errors.Is(err, node.ErrUnknownOutcome):
		return answer.Seq, err
	case !refused && writeErr == nil: // the node acts only on a whole request
		return 0, fmt.Errorf("%w: %w", node.ErrUnknownOutcome, err)
	}
	return 0, blame(ctx, err)
}

func getJSON[T any](ctx context.Context, c *Client, target string) (T, error) {
	return askJSON[T](ctx, c, http.MethodGet, target, nil)
}

func askJSON[T any](ctx context.Context, c *Client, method, target string, body []byte) (answer T, err error) {
	conn, hangUp, err := c.ask(ctx, method, target, body)
	if err != nil {
		return answer, err
	}
	defer hangUp()
	answer, err = readJSON[T](conn)
	return answer, blame(ctx, err)
}

// ask sends a request. Its connection lasts until hangUp or the end of ctx.
func (c *Client) ask(ctx context.Context, method, target string, body []byte) (conn net.Conn, hangUp func(), err error) {
	if conn, err = c.connect(ctx); err != nil {
		return nil, nil, err
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	// If this fails so does reading, unless the node has said why it hung up.
	_ = writeRequest(conn, method, target, body)
	return conn, func() { stop(); conn.Close() }, nil
}

func (c *Client) connect(ctx context.Context) (*net.UnixConn, error) {
	conn, err := dial(ctx, c.dir)
	// The queue of newcomers is full for as long as the node is clearing places.
	for deadline := time.Now().Add(queuePatience); errors.Is(err, syscall.EAGAIN) && time.Now().Before(deadline); {
		time.Sleep(redialInterval)
		conn, err = dial(ctx, c.dir)
	}
	switch {
	case err == nil:
		return conn, nil
	case ctx.Err() != nil:
		return nil, ctx.Err()
	}
	return nil, explainDial(c.dir, err)
}

// blame prefers the end of ctx to whatever failure that brought about.
func blame(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}

// writeRequest fails only if the node cannot have read the whole request.
func writeRequest(conn net.Conn, method, target string, body []byte) error {
	head := fmt.Appendf(nil, "%s %s HTTP/1.1\r\nHost: bcrb\r\nConnection: close\r\nContent-Length: %d\r\n\r\n",
		method, target, len(body))
	if _, err := conn.Write(head); err != nil || len(body) == 0 {
		return err
	}
	_, err := conn.Write(body)
	return err
}

// readResponse returns the head and body of a success, else a *failure or errLost.
func readResponse(conn net.Conn) (http.Header, io.Reader, error) {
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil) //nolint:bodyclose // the caller closes conn; Body.Close would drain an endless stream
	if err != nil {
		return nil, nil, errLost
	}
	if resp.StatusCode == http.StatusOK {
		return resp.Header, resp.Body, nil
	}
	said := new(failure)
	if json.NewDecoder(io.LimitReader(resp.Body, maxAnswer)).Decode(said) != nil {
		return nil, nil, errLost
	}
	return nil, nil, said
}

func readJSON[T any](conn net.Conn) (answer T, err error) {
	_, body, err := readResponse(conn)
	if err != nil {
		return answer, err
	}
	text, err := io.ReadAll(io.LimitReader(body, maxAnswer))
	if err != nil {
		return answer, errLost
	}
	if err := json.Unmarshal(text, &answer); err != nil {
		return answer, fmt.Errorf("reading the node's answer: %w", err)
	}
	return answer, nil
}
