package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/node"
)

// reader carries one query across connections.
type reader struct {
	client *Client
	query  Query
	yield  func([]node.Message) bool

	passed  tracker
	checked bool   // a checkpoint has come, so the cursor is whole
	left    uint64 // messages until the limit
	stopped error  // what the caller's Checkpoint returned

	series string // whose indexes or seqs these are; set by the first answer
	up     bool
	cause  string // the last one reported since the link was up
	waited bool   // the last answer began before its first message was copied
}

func newReader(c *Client, q Query, yield func([]node.Message) bool) *reader {
	return &reader{client: c, query: q, yield: yield, passed: tracker{cursor: maps.Clone(q.After)}, left: cmp.Or(q.Limit, noLimit)}
}

func (r *reader) run(ctx context.Context) error {
	for pause := redialInterval; ; {
		next := r.passed.next
		r.waited = false
		err := r.readOnce(ctx, "binary2")
		if isFromOldNode(err) {
			err = r.readOldNode(ctx)
		}
		switch {
		case r.stopped != nil || r.left == 0:
			return r.stopped
		case !IsPassing(err) || r.series == "" || ctx.Err() != nil:
			return blame(ctx, err)
		case r.passed.next != next || r.waited:
			continue // if the node cut the stream for a reason, it now says which
		case !r.query.Follow:
			return err
		case r.up || !r.client.IsRemote():
			pause = redialInterval
		default:
			pause = min(2*pause, longestRedial)
		}
		r.setLink(false)
		r.setCause(StopCause(err))
		if err := task.Sleep(ctx, pause); err != nil {
			return err
		}
	}
}

func (r *reader) readOldNode(ctx context.Context) error {
	if q := r.query; q.After != nil || q.Last != 0 || len(q.Topics) > 0 || q.Checkpoint != nil {
		return errNoFeature
	}
	return r.readOnce(ctx, "binary")
}

func (r *reader) target(format string) string {
	q := r.query
	values := url.Values{"format": {format}, "follow": {strconv.FormatBool(q.Follow)}, "topic": q.Topics}
	switch from := cmp.Or(r.passed.next, q.From); {
	case q.After != nil:
		values.Set("after", r.passed.place().Cursor.String())
	case from == node.Live:
		values.Set("from", "new")
	case from == 0 && q.Last != 0:
		values.Set("last", strconv.FormatUint(q.Last, 10))
	default:
		values.Set("from", strconv.FormatUint(from, 10))
	}
	if q.Limit != 0 && format != "binary" {
		values.Set("limit", strconv.FormatUint(r.left, 10))
	}
	return "/v1/messages?" + values.Encode()
}

// readOnce returns nil when the stream is complete or the caller has had enough.
func (r *reader) readOnce(ctx context.Context, format string) error {
	return r.client.ask(ctx, request{method: http.MethodGet, target: r.target(format)}, func(conn *clientConn) error {
		if r.series != "" { // a first search may take any time
			conn.expectWithin(deadAfter)
		}
		header, body, err := readResponse(conn)
		if err == nil {
			err = r.begin(header)
		}
		for decoder := (recordDecoder{r: body}); err == nil; {
			conn.expectWithin(deadAfter)
			var chunk []node.Message
			chunk, err = decoder.read()
			switch old := format == "binary"; {
			case !r.take(chunk, decoder.checkpoint), errors.Is(err, io.EOF) && (decoder.ended || old):
				return nil
			case r.left == 0 && old: // a new node ends the stream itself, which spares the connection
				return nil
			case err != nil && !errors.Is(err, errBadRecord):
				return errLost
			}
		}
		return err
	})
}

// take hands over messages and the checkpoint after them, and reports whether to go on.
func (r *reader) take(chunk []node.Message, checkpoint node.Place) bool {
	chunk = chunk[:min(uint64(len(chunk)), r.left)]
	for i := range chunk {
		r.passed.pass(&chunk[i])
	}
	if r.left -= uint64(len(chunk)); len(chunk) > 0 && !r.yield(chunk) {
		return false
	}
	if checkpoint.Next != 0 {
		r.passed.reach(checkpoint)
		if r.checked = true; r.query.Checkpoint != nil {
			r.stopped = r.query.Checkpoint(node.Place{Next: r.passed.next, Cursor: maps.Clone(r.passed.place().Cursor)})
		}
	}
	return r.stopped == nil
}

// begin pins where the stream starts and whose it is, so that a later
// connection continues this one.
func (r *reader) begin(header http.Header) error {
	series := header.Get(headerOrigin)
	if r.query.After != nil {
		series = header.Get(headerGroup)
	}
	switch {
	case series == "":
		return errNoNode
	case r.series != "" && series != r.series:
		return r.explainOtherNode()
	}
	if warning := header.Get(headerWarning); warning != "" && r.series == "" && r.query.OnWarning != nil {
		r.query.OnWarning(warning)
	}
	// A node that waits for its copy may not know the index yet. A checkpoint then brings it.
	if from, err := strconv.ParseUint(header.Get(headerFrom), 10, 64); err == nil && r.query.After == nil {
		r.query.From = from
	}
	r.series, r.cause = series, ""
	r.setLink(true)
	oldest, err := strconv.ParseUint(header.Get(headerCopying), 10, 64)
	r.waited = err == nil
	if r.waited && r.query.OnCopying != nil {
		r.query.OnCopying(oldest)
	}
	return nil
}

func (r *reader) explainOtherNode() error {
	place := r.client.dir + " now holds"
	if r.client.IsRemote() {
		place = r.client.remote.url + " now leads to"
	}
	if r.query.After != nil {
		return fmt.Errorf("%s a node of another group, where the cursor means nothing", place)
	}
	advice := "start reading afresh"
	if r.checked {
		advice += fmt.Sprintf(", or at any member after the cursor '%s'", r.passed.place().Cursor)
	}
	return fmt.Errorf("%s another node, or one that has rejoined its group, whose indexes differ; %s", place, advice)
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
