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

// outcomeGrace is how long a publisher that gave up waits to hear whether it was in time.
const outcomeGrace = 3 * time.Second

var errNoFeature = errors.New("the running node is of a release without topics, keys, cursors and counts from the end; " +
	"restart it with this bcrb-node")

// sendBatch returns the first seq. Any error but [node.ErrUnknownOutcome] means that nothing was sent.
func (c *Client) sendBatch(ctx context.Context, e node.Envelope, batch *api.Batch) (uint64, error) {
	if err := e.Validate(); err != nil {
		return 0, err
	}
	target := api.PathBatches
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
	// Closing only our half cancels the request, and leaves the node a way to
	// say whether it had already accepted the messages.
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
	case !provesNoEffect(err) && writeErr == nil: // the node acts only on a whole request
		return 0, fmt.Errorf("%w: %w", node.ErrUnknownOutcome, err)
	}
	return 0, preferContextErr(ctx, err)
}

// isFromOldNode knows the words in which past releases refuse what they lack.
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
		stale := conn.reused && api.IsAny(err, errLost, api.ErrDropped)
		if conn.release(stop() && writeErr == nil); !stale {
			return err
		}
	}
}

// preferContextErr prefers the end of ctx to whatever failure that brought about.
func preferContextErr(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return err
}
