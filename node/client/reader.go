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

// reader carries one query across connections.
type reader struct {
	client *Client
	query  node.Query
	opts   ReadOptions
	yield  func([]node.Message) bool

	position  msgstream.Tracker
	checked   bool   // a checkpoint has come, so the cursor is whole
	remaining uint64 // messages until the limit
	stopped   error  // what the caller's Checkpoint returned

	pruned uint64 // only the first stream can say, since later ones start at an index

	group, origin string // of the last answer

	source string // whose indexes or seqs these are; set by the first answer
	up     bool
	cause  string // the last one reported since the link was up
	waited bool   // the last answer began before its first message was copied
}

// leaverTries is how often a reader with a cursor asks at a URL that leads to a member which has
// left. A load balancer may lead to another member the next time.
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
			r.client.remote.closeIdle() // a balancer may go by connection
			continue
		case !IsTemporary(err) || r.source == "" || ctx.Err() != nil:
			return preferContextErr(ctx, err)
		case r.position.Next != next || r.waited:
			continue // if the node cut the stream for a reason, it now says which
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

// checkSaved looks at Group and Origin when the node has refused before they could be compared.
// Its refusal would mislead if the cursor or the index was never meant for it.
func (r *reader) checkSaved(ctx context.Context) error {
	if r.source != "" || r.query.Group == "" && r.query.Origin == "" {
		return nil
	}
	group, origin, err := r.client.identify(ctx)
	if err != nil || group == "" {
		return nil // the refusal stands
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

// readOnce returns nil when the stream is complete or the caller has had enough.
func (r *reader) readOnce(ctx context.Context, format string) error {
	return r.client.ask(ctx, request{method: http.MethodGet, target: r.target(format)}, func(conn *clientConn) error {
		if r.source != "" { // a first search may take any time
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
			case r.remaining == 0 && old: // a new node ends the stream itself, which spares the connection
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

// take hands over messages and the checkpoint after them, and reports whether to go on.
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

// begin pins where the stream starts and whose it is, so that a later
// connection continues this one.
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
	// The client checks these itself, so that they also hold at a node of an earlier release.
	r.group, r.origin = header.Get(api.HeaderGroup), header.Get(api.HeaderOrigin)
	if err := (node.Query{Group: r.query.Group, Origin: r.query.Origin}).ValidateAt(r.group, r.origin); err != nil {
		return err
	}
	if warning := header.Get(api.HeaderWarning); warning != "" && r.source == "" && r.opts.OnWarning != nil {
		r.opts.OnWarning(warning)
	}
	// A node that waits for its copy may not know the index yet. A checkpoint then brings it.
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

// A mismatch says that a reader has been led to another node than it began at.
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
