package client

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

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/node"
)

// A reader runs one query, and reconnects as often as that takes.
type reader struct {
	client *Client
	query  node.Query
	opts   ReadOptions
	yield  func([]node.Message) bool

	position  msgstream.Tracker
	checked   bool   // a checkpoint has arrived, so the position's cursor is complete
	remaining uint64 // how many more messages the limit allows
	stopped   error  // the error that the query's Checkpoint returned

	pruned uint64 // see [node.Place.Pruned]; kept here because only the first connection's stream reports it

	group, origin string // from the header of the last answer

	source string // the first answer's origin, or its group for a query with a cursor; later answers must match
	up     bool
	cause  string // the last cause given to OnFailure since the link was up
	waited bool   // the last answer said that it had to wait for history to be copied
}

// leaverTries is how many times a reader with a cursor tries a URL that leads to a removed member. A load
// balancer may lead to another member the next time.
const leaverTries = 8

func (r *reader) run(ctx context.Context) error {
	for pause, refusals := redialInterval, 0; ; {
		next := r.position.Next
		r.waited = false
		err := r.readOnce(ctx, "binary2")
		if isFromOldNode(err) {
			err = r.readOldNode(ctx)
		}
		if errors.Is(err, node.ErrPruned) || errors.Is(err, node.ErrLeft) {
			err = cmp.Or(r.checkSaved(ctx), err)
		}
		if refusals++; !errors.Is(err, node.ErrLeft) {
			refusals = 0
		}
		switch {
		case r.stopped != nil || r.remaining == 0:
			return r.stopped
		case refusals > 0 && refusals < leaverTries && r.query.After != nil && r.client.remote != nil:
			r.client.remote.closeIdle() // a load balancer may choose a member for each connection
			continue
		case !IsTemporary(err) || r.source == "" || ctx.Err() != nil:
			return preferContextErr(ctx, err)
		case r.position.Next != next || r.waited:
			continue // retry at once: if the node cut the stream for a reason, the next answer gives it
		case !r.query.Follow:
			return err
		case r.up || r.client.remote == nil:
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

// checkSaved returns an error if the query's Group or Origin does not match the node. It is for a first
// request that the node has refused, for example with ErrPruned. That error would mislead the caller if the
// real fault is a cursor or an index that was saved at another group or node. A refusal does not say which
// group and origin the node has, so checkSaved asks for them in a request of its own.
func (r *reader) checkSaved(ctx context.Context) error {
	if r.source != "" || r.query.Group == "" && r.query.Origin == "" {
		return nil
	}
	group, origin, err := r.client.identify(ctx)
	if err != nil || group == "" {
		return nil // the check is not possible, so the caller reports the node's own error
	}
	return node.Query{Group: r.query.Group, Origin: r.query.Origin}.ValidateAt(group, origin)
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
	switch from := cmp.Or(r.position.Next, q.From); {
	case q.After != nil:
		values.Set("after", r.position.Place().Cursor.String())
	case from == node.Live:
		values.Set("from", "new")
	case from == 0 && q.Last != 0:
		values.Set("last", strconv.FormatUint(q.Last, 10))
	default:
		values.Set("from", strconv.FormatUint(from, 10))
	}
	if r.opts.Limit != 0 && format != "binary" {
		values.Set("limit", strconv.FormatUint(r.remaining, 10))
	}
	return api.PathMessages + "?" + values.Encode()
}

// readOnce makes one request and reads its stream. It returns nil if the stream was complete, or if the
// caller wants no more.
func (r *reader) readOnce(ctx context.Context, format string) error {
	return r.client.ask(ctx, request{method: http.MethodGet, target: r.target(format)}, func(conn *clientConn) error {
		if r.source != "" { // no deadline on the first request: the node may take long to find where to start
			conn.expectWithin(deadAfter)
		}
		header, body, err := readResponse(conn)
		if err == nil {
			err = r.begin(header)
		}
		for decoder := (msgstream.Decoder{Source: body}); err == nil; {
			conn.expectWithin(deadAfter)
			var chunk []node.Message
			chunk, err = decoder.Read()
			switch old := format == "binary"; {
			case !r.take(chunk, decoder.Checkpoint), errors.Is(err, io.EOF) && (decoder.Ended || old):
				return nil
			// A node of bcrb's first release ignores the limit, so stop reading here. A newer node ends the
			// stream at the limit. The loop then reads on to that end, so that the connection can be reused.
			case r.remaining == 0 && old:
				return nil
			case decoder.Left != nil:
				return decoder.Left
			case err != nil && !errors.Is(err, msgstream.ErrBadRecord):
				return errLost
			}
		}
		return err
	})
}

// take passes messages, and the checkpoint that follows them, to the caller. It reports whether to go on
// reading.
func (r *reader) take(chunk []node.Message, checkpoint node.Place) bool {
	chunk = chunk[:min(uint64(len(chunk)), r.remaining)]
	for i := range chunk {
		r.position.AddMessage(&chunk[i])
	}
	if r.remaining -= uint64(len(chunk)); len(chunk) > 0 && !r.yield(chunk) {
		return false
	}
	if checkpoint.Next != 0 {
		r.position.AddCheckpoint(checkpoint)
		if checkpoint.Pruned > r.pruned {
			if r.pruned = checkpoint.Pruned; r.opts.OnPruned != nil {
				r.opts.OnPruned(r.pruned)
			}
		}
		if r.checked = true; r.query.Checkpoint != nil {
			r.stopped = r.query.Checkpoint(node.Place{
				Next: r.position.Next, Cursor: maps.Clone(r.position.Place().Cursor), Group: r.group, Origin: r.origin, Pruned: r.pruned,
			})
		}
	}
	return r.stopped == nil
}

// begin handles the header of a stream. It records where the stream starts and which node serves it, so that
// a later connection can continue the same stream.
func (r *reader) begin(header http.Header) error {
	source := header.Get(api.HeaderOrigin)
	if r.query.After != nil {
		source = header.Get(api.HeaderGroup)
	}
	switch {
	case source == "":
		return errNoNode
	case r.source != "" && source != r.source:
		return r.explainOtherNode()
	case r.query.Group != "" && header.Get(api.HeaderGroup) == "":
		return errNoFeature
	}
	// The client checks Group and Origin itself, because a node of an earlier release does not.
	r.group, r.origin = header.Get(api.HeaderGroup), header.Get(api.HeaderOrigin)
	if err := (node.Query{Group: r.query.Group, Origin: r.query.Origin}).ValidateAt(r.group, r.origin); err != nil {
		return err
	}
	if warning := header.Get(api.HeaderWarning); warning != "" && r.source == "" && r.opts.OnWarning != nil {
		r.opts.OnWarning(warning)
	}
	// A node that is still copying history may not know yet at which index the stream starts. The header then
	// lacks that index, and the first checkpoint gives it.
	if from, err := strconv.ParseUint(header.Get(api.HeaderFrom), 10, 64); err == nil && r.query.After == nil {
		r.query.From = from
	}
	r.source, r.cause = source, ""
	r.setLink(true)
	oldest, err := strconv.ParseUint(header.Get(api.HeaderCopying), 10, 64)
	r.waited = err == nil
	if r.waited && r.opts.OnCopying != nil {
		r.opts.OnCopying(oldest)
	}
	return nil
}

func (r *reader) explainOtherNode() error {
	place := r.client.dir + " now holds"
	if r.client.remote != nil {
		place = r.client.remote.url + " now leads to"
	}
	if r.query.After != nil {
		return mismatch{place + " a node of another group, where the cursor means nothing", node.ErrOtherGroup}
	}
	advice := "start reading afresh"
	if r.checked {
		advice += fmt.Sprintf(", or at any member after the cursor '%s'", node.FormatGroupCursor(r.group, r.position.Place().Cursor))
	}
	return mismatch{place + " another node, or one that has rejoined its group, whose indexes differ; " + advice, node.ErrOtherOrigin}
}

// A mismatch is the error of a reader that has reconnected to another node than the one at which it began.
type mismatch struct {
	text string
	kind error
}

func (m mismatch) Error() string { return m.text }
func (m mismatch) Unwrap() error { return m.kind }

func (r *reader) setLink(up bool) {
	if up != r.up && r.opts.OnLink != nil {
		r.opts.OnLink(up)
	}
	r.up = up
}

func (r *reader) setCause(cause string) {
	if cause == "" || cause == r.cause {
		return
	}
	r.cause = cause
	if r.opts.OnFailure != nil {
		r.opts.OnFailure(cause)
	}
}
