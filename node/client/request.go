package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/node"
)

// outcomeGrace is how long a cancelled publish waits to hear whether the node had already accepted it.
const outcomeGrace = 3 * time.Second

var errNoFeature = errors.New("the running node is of a release without topics, keys, cursors and counts from the end; " +
	"restart it with this bcrb-node")

// sendBatch publishes a batch, and returns the seq of its first message. Any error but
// [node.ErrUnknownOutcome] means that nothing was sent.
func (c *Client) sendBatch(ctx context.Context, e node.Envelope, batch *api.Batch) (uint64, error) {
	if err := e.Validate(); err != nil {
		return 0, err
	}
	target := api.PathBatches
	// A node of bcrb's first release has no idempotency keys, and would silently ignore the key's header. But
	// it refuses a request that has the topic parameter. So whenever there is a key, send that parameter, even
	// if it is empty. Such a node then fails the request, instead of publishing without the key.
	if e != (node.Envelope{}) {
		target += "?topic=" + url.QueryEscape(e.Topic)
	}
	for {
		conn, err := c.connect(ctx)
		if err != nil {
			return 0, err
		}
		reused := conn.reused
		seq, err := conn.post(ctx, request{http.MethodPost, target, e.Key, batch.Bytes()})
		switch {
		case isFromOldNode(err):
			return 0, errNoFeature
		case !reused || errors.Is(err, node.ErrUnknownOutcome) || !api.IsAny(err, errLost, api.ErrDropped):
			return seq, err
		}
	}
}

func (c *clientConn) post(ctx context.Context, r request) (uint64, error) {
	// When ctx ends, close only the sending half of the connection. That cancels the request, and the node
	// can still answer whether it had already accepted the messages.
	stop := context.AfterFunc(ctx, func() {
		_ = c.raw.CloseWrite()
		_ = c.SetDeadline(time.Now().Add(outcomeGrace))
	})
	writeErr := c.send(r)
	answer, err := readJSON[api.Receipt](c)
	c.release(stop() && writeErr == nil)
	if err == nil && answer.Seq == 0 {
		err = errNoNode
	}
	switch {
	case err == nil || errors.Is(err, node.ErrUnknownOutcome):
		return answer.Seq, err
	// After a write error nothing was published, since the node acts only on a whole request.
	case !provesNoEffect(err) && writeErr == nil:
		return 0, fmt.Errorf("%w: %w", node.ErrUnknownOutcome, err)
	}
	return 0, preferContextErr(ctx, err)
}

// isFromOldNode reports whether err is an earlier release's refusal of a parameter or format that it lacks.
// It goes by the text of the error, since those releases have no code for this.
func isFromOldNode(err error) bool {
	return errors.Is(err, api.ErrBadRequest) &&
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
	return answer, preferContextErr(ctx, err)
}

// ask sends a request, and calls read to take the answer. If a reused connection turns out to be dead before
// any answer, ask sends the request again, so the request must be safe to repeat.
func (c *Client) ask(ctx context.Context, r request, read func(*clientConn) error) error {
	for {
		conn, err := c.connect(ctx)
		if err != nil {
			return err
		}
		stop := context.AfterFunc(ctx, func() { conn.Close() })
		// Read even after a failed write, because the node may have answered why it closed the connection.
		writeErr := conn.send(r)
		err = read(conn)
		stale := conn.reused && api.IsAny(err, errLost, api.ErrDropped)
		if conn.release(stop() && writeErr == nil); !stale {
			return err
		}
	}
}

// preferContextErr returns the context's error in place of err if ctx has ended, since that is probably what
// caused err.
func preferContextErr(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}
