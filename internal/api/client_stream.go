package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"strconv"
	"time"

	"github.com/bcrb-net/bcrb/node"
)

// redialInterval is the pause between attempts to reach a node that has gone.
const redialInterval = 100 * time.Millisecond

// isPassing reports whether err is one that a follower waits out.
func isPassing(err error) bool {
	return isAny(err, errLost, errBusy, errDropped, ErrNotRunning, ErrStarting, node.ErrClosed)
}

// Query selects messages.
type Query struct {
	// From is the first index: 0 for the oldest kept, [node.Live] for the next.
	From uint64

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
		r := reader{client: c, query: q}
		if err := r.run(ctx, func(chunk []node.Message) bool { return yield(chunk, nil) }); err != nil {
			yield(nil, blame(ctx, err))
		}
	}
}

// reader carries one query across connections.
type reader struct {
	client *Client
	query  Query  // From moves past each message yielded
	origin string // set by the first answer
	up     bool
	cause  string // the last one reported since the link was up
	waited bool   // the last answer began before its first message was copied
}

func (r *reader) run(ctx context.Context, yield func([]node.Message) bool) error {
	for {
		from := r.query.From
		r.waited = false
		err := r.readOnce(ctx, yield)
		switch {
		case !isPassing(err) || r.origin == "" || ctx.Err() != nil:
			return err
		case r.query.From != from || r.waited:
			continue // if the node cut the stream for a reason, it now says which
		case !r.query.Follow:
			return err
		}
		r.setLink(false)
		r.setCause(StopCause(err))
		select {
		case <-time.After(redialInterval):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// readOnce returns nil when the stream is complete or yield has had enough.
func (r *reader) readOnce(ctx context.Context, yield func([]node.Message) bool) error {
	from := "new"
	if r.query.From != node.Live {
		from = strconv.FormatUint(r.query.From, 10)
	}
	conn, hangUp, err := r.client.ask(ctx, http.MethodGet, fmt.Sprintf("/v1/messages?format=binary&from=%s&follow=%t", from, r.query.Follow), nil)
	if err != nil {
		return err
	}
	defer hangUp()
	header, body, err := readResponse(conn)
	if err != nil {
		return err
	}
	if err := r.begin(header); err != nil {
		return err
	}
	decoder := recordDecoder{r: body}
	for {
		chunk, err := decoder.read()
		if len(chunk) > 0 {
			r.query.From = chunk[len(chunk)-1].Index + 1
			if !yield(chunk) {
				return nil
			}
		}
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case errors.Is(err, errBadRecord):
			return err
		case err != nil:
			return errLost
		}
	}
}

// begin pins where the stream starts and whose it is, so that a later
// connection continues this one.
func (r *reader) begin(header http.Header) error {
	origin := header.Get(headerOrigin)
	if r.origin != "" && origin != r.origin {
		return fmt.Errorf("%s now holds another node, or one that has rejoined its group, whose indexes differ; start reading afresh", r.client.dir)
	}
	from, err := strconv.ParseUint(header.Get(headerFrom), 10, 64)
	if err != nil {
		return fmt.Errorf("reading the node's %s header: %w", headerFrom, err)
	}
	r.origin, r.query.From, r.cause = origin, from, ""
	r.setLink(true)
	oldest, err := strconv.ParseUint(header.Get(headerCopying), 10, 64)
	r.waited = err == nil
	if r.waited && r.query.OnCopying != nil {
		r.query.OnCopying(oldest)
	}
	return nil
}

func (r *reader) setLink(up bool) {
	if up != r.up && r.query.OnLink != nil {
		r.query.OnLink(up)
	}
	r.up = up
}

func (r *reader) setCause(cause string) {
	if cause == "" || cause == r.cause {
		return
	}
	r.cause = cause
	if r.query.OnFailure != nil {
		r.query.OnFailure(cause)
	}
}
