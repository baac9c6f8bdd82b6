package server

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// A readRequest is what one GET /v1/messages asks for.
type readRequest struct {
	query    node.Query // From is never [node.Live]
	limit    uint64
	encoding msgstream.Encoding

	head         bool // only the header is wanted
	narrowed     bool // the request names no topic, so the query has those of its token
	groupCursors bool // every cursor in the answer includes the group's lasting ID
	filtered     bool // the statements of pages are to cover only the query's topics

	trust proof.Trust // see [node.PageQuery]
}

func parseRead(r *http.Request, now *nodeState, delivered uint64) (readRequest, error) {
	p := parseParams(r, "from", "origin", "after", "last", "topic", "limit", "follow", "format", "base64", "checkpoints",
		"group_cursors", "named_events", "pages", "filtered", "trust")
	p.once("origin", "after", "last", "limit", "trust")
	request := readRequest{query: parseStart(p, delivered), limit: math.MaxUint64}
	q := &request.query
	q.Topics, q.Follow = p.values["topic"], p.flag("follow")
	if p.has("limit") {
		request.limit = p.number("limit", "a number of messages")
	}
	// A HEAD sends no messages, so it must not read or wait for any.
	if request.head = r.Method == http.MethodHead; request.head {
		request.limit = 0
	}

	format := cmp.Or(p.values.Get("format"), acceptedFormat(r))
	if id := r.Header.Get(api.HeaderLastEvent); id != "" && format == "sse" {
		group, after := p.cursor(api.HeaderLastEvent, id)
		q.From, q.Origin, q.Last, q.After, q.Group = 0, "", 0, after, cmp.Or(group, q.Group)
	}
	// A client that sends a cursor in the form GROUP/CURSOR understands that form, so the answer's cursors
	// have that form too.
	request.groupCursors = p.flag("group_cursors") || q.Group != ""
	lines := msgstream.JSONEncoder{Base64: p.flag("base64"), GroupCursors: request.groupCursors}
	checkpoints, namedEvents := p.flag("checkpoints"), p.flag("named_events")
	if namedEvents && format != "sse" {
		p.fail(errors.New("named_events is for server-sent events; give format=sse"))
	}
	switch format {
	case "json":
		request.encoding = msgstream.JSON(&lines, checkpoints)
	case "binary":
		request.encoding = msgstream.Binary()
		if checkpoints {
			p.reject("format", "binary2, which has checkpoints")
		}
	case "binary2":
		request.encoding = msgstream.Binary2()
	case "sse":
		request.encoding, q.Follow = msgstream.Events(&lines, now.node.ID(), namedEvents), true
	default:
		p.reject("format", "json, sse, binary or binary2")
	}
	if p.flag("pages") {
		request.parsePages(p, scopeOf(r), format, &lines, now.group)
	} else if p.has("filtered") || p.has("trust") {
		p.fail(errors.New("filtered and trust are for a stream of pages; give pages=true"))
	}
	if p.fail(q.Validate()); p.err != nil {
		return request, p.err
	}
	topics, err := scopeOf(r).filter(q.Topics)
	request.narrowed, q.Topics = len(topics) != len(q.Topics), topics
	return request, err
}

func parseStart(p *params, delivered uint64) (q node.Query) {
	after := p.values.Has("after")
	q.Origin = p.values.Get("origin")
	if p.has("from") && p.has("last") || after && (p.has("from") || p.has("last")) {
		p.fail(errors.New("give only one of from, after and last"))
	}
	switch {
	case after:
		q.Group, q.After = p.cursor("after", p.values.Get("after"))
	case p.has("last"):
		if q.Last = p.number("last", "a number of messages"); q.Last == 0 {
			q.From = delivered + 1
		}
	case p.values.Get("from") == "new":
		q.From = delivered + 1
	default:
		if q.From = p.number("from", `an index, or "new"`); q.From == node.Live {
			p.reject("from", "a smaller index")
		}
	}
	return q
}

func acceptedFormat(r *http.Request) string {
	for accepted := range strings.SplitSeq(strings.Join(r.Header.Values("Accept"), ","), ",") {
		kind, options, _ := mime.ParseMediaType(accepted)
		weight, weighed := options["q"]
		if kind == msgstream.EventsType && (!weighed || strings.Trim(weight, "0.") != "") {
			return "sse"
		}
	}
	return "json"
}

// unknownPeersWarning returns a warning if the cursor names peers that were never members, and otherwise "".
// It is not an error, because the cursor may come from a member that is one epoch ahead of this node.
func unknownPeersWarning(c node.Cursor, epochs []node.Epoch, self peer.ID) string {
	const mostNamed = 3
	if epochs[0].Number > 0 {
		return "" // a replica does not know who the members were before its chain begins
	}
	strangers := maps.Clone(c)
	// The ID of a server-sent event may list this node with seq 0. That is no reason for a warning.
	maps.DeleteFunc(strangers, func(id peer.ID, seq uint64) bool { return id == self && seq == 0 })
	for _, e := range epochs {
		for _, m := range e.Members {
			delete(strangers, m.ID)
		}
	}
	if len(strangers) == 0 {
		return ""
	}
	var names []string
	for _, id := range slices.Sorted(maps.Keys(strangers))[:min(len(strangers), mostNamed)] {
		names = append(names, id.String())
	}
	if more := len(strangers) - len(names); more > 0 {
		names = append(names, display.Count(uint64(more), "other"))
	}
	return fmt.Sprintf("the cursor names %s, never a member as far as this node knows; is it from another group?", display.List(names))
}
