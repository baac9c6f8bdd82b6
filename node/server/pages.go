package server

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"time"
	"unicode/utf8"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/base/lend"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// This file answers GET /v1/messages?pages=true.

// parsePages turns a request for messages into one for pages.
func (request *readRequest) parsePages(p *params, sc scope, format string, lines *msgstream.JSONEncoder, group string) {
	for _, name := range []string{"limit", "checkpoints", "named_events"} {
		if p.has(name) {
			p.fail(fmt.Errorf("a stream of pages has no %s; leave it out", name))
		}
	}
	if p.has("trust") {
		trust, err := proof.ParseTrust(p.values.Get("trust"))
		p.fail(err)
		request.trust = trust
	}
	switch format {
	case "json":
		request.encoding = msgstream.JSONPages(lines)
	case "sse":
		request.encoding = msgstream.EventPages(lines, group)
	case "binary2":
		request.encoding = msgstream.BinaryPages()
	default:
		p.reject("format", "json, sse or binary2, which have pages")
	}
	// All readers can share an unfiltered page, whatever their topics, so its signatures are gathered once.
	request.filtered = p.flag("filtered") || sc.limitsTopics()
	if p.err == nil && sc.limitsTopics() && len(request.query.Topics) == 0 {
		// The token's topics cannot serve as a default here. A verifier refuses a filter that it did not choose, since
		// a lying source could hide messages by claiming that the token does not cover them.
		p.err = fmt.Errorf("%w: it may read only %s, so a verifying reader must ask for those topics, or for a part of them",
			errOutOfScope, sc.Topics.Describe())
	}
}

func (s *stream) runPages(ctx context.Context) error {
	if s.filtered {
		done, err := s.allowance.useFilter(s.query.Topics)
		if err != nil {
			return err
		}
		defer done()
	}
	start, err := s.findStart(ctx)
	if err != nil {
		return err
	}
	q := node.PageQuery{Query: node.Query{After: start, Topics: s.query.Topics, Follow: s.query.Follow}, Filtered: s.filtered, Trust: s.trust}
	cursor := maps.Clone(start)
	for page, err := range s.now.node.Pages(s.allowance.limit(lend.With(ctx, s.loan)), q) {
		if err != nil {
			return err
		}
		page.Start, start = start, nil
		if s.encoding.ContentType == msgstream.EventsType { // only an event has a use for the cursor
			advancePast(cursor, page)
		}
		if err := s.sendPage(ctx, page, cursor); err != nil {
			return err
		}
	}
	s.buf = append(s.buf, s.encoding.End...)
	return nil
}

// findStart returns the query's start as a cursor, and puts that start in the header.
func (s *stream) findStart(ctx context.Context) (node.Cursor, error) {
	switch {
	case s.query.After != nil:
		return s.query.After, nil
	case s.startsPastEnd:
		return nil, fmt.Errorf("%w: %s, and no page can start there", api.ErrBadRequest, msgstream.PastTheEnd(s.query.From, s.now.node.Delivered()))
	}
	start, err := node.StartOf(ctx, s.now.node, s.query)
	if err == nil {
		s.out.setStart(s.startHeader(start))
	}
	return start.Cursor, err
}

// advancePast moves a cursor to the end of a page. The messages do not show that end if a filter has left some
// out.
func advancePast(cursor node.Cursor, page proof.Page) {
	statement, _ := signed.ParseMessages(signed.TextOf(page.Statement)) // a page without a statement has no lines
	for _, line := range statement.Lines {
		cursor[line.Sender] = max(cursor[line.Sender], line.Last)
	}
}

// sendPage writes a page through the stream's buffer. The page's messages count against the memory for pages
// for as long as that takes.
func (s *stream) sendPage(ctx context.Context, page proof.Page, after node.Cursor) error {
	held, err := s.allowance.hold(s.pages, page.Statement, sizeOf(page.Messages), page.Messages, interruptWrites(s.out.w))
	if err != nil {
		return err
	}
	defer held.release()
	s.page, page.Messages = held, held.messages // if another stream has the same page, let go of this copy

	e := s.encoding.Pages
	s.buf = e.Begin(s.buf, after)
	for _, epoch := range page.Chain {
		if err := s.makeRoom(); err != nil {
			return err
		}
		s.buf = e.Epoch(s.buf, epoch)
	}
	s.buf = e.Start(s.buf, page.Start)
	payload := new(heldPayload)
	for _, m := range page.Messages {
		s.buf, *payload = e.GroupIndex(s.buf, m.GroupIndex), m.Data
		if err := s.appendMessage(ctx, msgstream.NodeMessage(m), payload); err != nil {
			return err
		}
	}
	s.buf, s.page = e.End(s.buf, page.Statement), nil
	return s.flush(nil)
}

// interruptWrites returns a function that makes every write to w fail, even one that is under way.
func interruptWrites(w http.ResponseWriter) func() {
	return func() { _ = http.NewResponseController(w).SetWriteDeadline(time.Now()) }
}

// A heldPayload is the payload of a page's message.
type heldPayload []byte

func (p *heldPayload) Payload(context.Context) ([]byte, error) { return *p, nil }
func (p *heldPayload) IsText() bool                            { return utf8.Valid(*p) }
