package server

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/api/msgstream"
	"github.com/bcrb-net/bcrb/internal/base/connlimit"
	"github.com/bcrb-net/bcrb/internal/base/lend"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/node"
)

// streamHeaders lists all the headers of a message stream, so that CORS can expose them to web pages.
var streamHeaders = []string{api.HeaderCursor, api.HeaderFrom, api.HeaderOrigin, api.HeaderGroup, api.HeaderDelivered, api.HeaderWarning, api.HeaderCopying, api.HeaderPruned}

const (
	// copyingInterval is how long a newcomer may search for a stream's first message. After that, it tells the
	// client that the stream is waiting for history to be copied.
	copyingInterval = 100 * time.Millisecond
	// checkpointInterval is the time between checkpoints while a reader has not reached the end of the
	// history.
	checkpointInterval = 200 * time.Millisecond
	// keepAliveInterval is well under the minute after which proxies cut a silent stream.
	keepAliveInterval = 15 * time.Second
)

// errEnough ends a read at a checkpoint, if the client wants no more messages.
var errEnough = errors.New("the limit is reached")

// A stream is the answer to one GET /v1/messages.
type stream struct {
	readRequest
	now  *nodeState
	out  streamWriter
	last uint64 // the last index wanted

	loan  *lend.Loan
	taken []byte // the buffer as streamMemory.takeBuffer returned it; nil between a write and the next append
	buf   []byte // what waits to be written

	pages     *pageMemory
	allowance *allowance
	page      *pageHold // nil unless a page is half written

	checked       node.Place // the last checkpoint, without its cursor
	count         uint64     // messages so far
	position      msgstream.Tracker
	told          uint64    // the Next of the last checkpoint that was written
	startsPastEnd bool      // the start is past the end of the history, so no cursor can express it yet
	lastCheck     time.Time // zero before the first checkpoint
}

func (s *endpoint) messages(w http.ResponseWriter, r *http.Request) error {
	now, err := s.running(r.Context())
	if err != nil {
		return err
	}
	answer, err := newStream(w, r, now)
	if err != nil {
		return err
	}
	if !s.readers.tryAcquire(r) {
		return fmt.Errorf("%w: the node has its limit of %d readers; close some, and try again", api.ErrBusy, cap(s.readers))
	}
	answer.pages, answer.allowance = s.pages, allowanceOf(r)
	defer answer.dropBuffer()
	conn := connlimit.Of(r)
	conn.LimitUnsent()

	// A client must be able to tell a stream that was cut short from a complete one. In HTTP/1.1, a cut stream
	// lacks its final chunk. HTTP/1.0 has no chunks, so only a reset of the connection can show the client
	// that its stream was cut.
	endsByClosing := !r.ProtoAtLeast(1, 1)
	if endsByClosing {
		conn.ResetOnClose(true)
	}
	// When the request ends, interrupt any blocked write, so that a stalled reader does not hold up Close.
	defer onDone(r.Context(), func() {
		if endsByClosing && answer.out.started.Load() {
			connlimit.Abort(r) // do it now, since the HTTP server closes the connection as soon as a write fails
		}
		interruptWrites(w)()
	})()
	err = answer.run(r.Context())
	if err == nil || answer.out.started.Load() || answer.count > 0 {
		if errors.Is(err, node.ErrLeft) && answer.encoding.Left != nil {
			answer.buf = answer.encoding.Left(answer.buf, err)
		} else if err != nil && answer.encoding.Pages != nil && answer.page == nil && r.Context().Err() == nil {
			// Send the error inside the stream. A client that asked again might not get it as an HTTP status, because a
			// stream's first page can be sent without any signatures.
			f, _ := api.NewFailure(s.errorFor(r, err))
			answer.buf = answer.encoding.Pages.Failure(answer.buf, f)
		}
		if flushErr := answer.flush(nil); err != nil || flushErr != nil {
			// It is too late for an error status, so cut the connection. The client then does not take the
			// stream for complete, and its next request gets the error.
			if endsByClosing {
				connlimit.Abort(r)
			}
			panic(http.ErrAbortHandler)
		}
	}
	if endsByClosing {
		conn.ResetOnClose(false)
	}
	return err
}

func newStream(w http.ResponseWriter, r *http.Request, now *nodeState) (*stream, error) {
	delivered := now.node.Delivered()
	request, err := parseRead(r, now, delivered)
	if err != nil {
		return nil, err
	}
	q, header := request.query, w.Header()
	// Check the query's group and origin now, although Node.Read checks them too. A stream that has to wait
	// for copying sends the status 200 before it calls Read, and could then no longer answer with an error.
	if err := q.ValidateAt(now.group, now.origin); err != nil {
		return nil, err
	}
	s := &stream{readRequest: request, now: now, last: delivered, startsPastEnd: q.From > delivered+1, loan: now.memory.plaintexts.NewLoan()}
	s.out.w, s.out.filler, s.out.written = w, []byte(request.encoding.KeepAlive), time.Now()
	// A follower has no last index. Nor does a query with Last: it counts back from where the history ends
	// when the read begins, and the history may have grown past delivered by then.
	if q.Follow || q.Last != 0 {
		s.last = math.MaxUint64
	}
	header.Set("Content-Type", request.encoding.ContentType)
	header.Set("Cache-Control", "no-store")
	header.Set("X-Accel-Buffering", "no") // or nginx would hold messages back
	header.Set(api.HeaderOrigin, now.origin)
	header.Set(api.HeaderDelivered, strconv.FormatUint(delivered, 10))
	if q.After == nil && q.Last == 0 {
		header.Set(api.HeaderFrom, strconv.FormatUint(q.From, 10))
	}
	warning := msgstream.PastTheEnd(q.From, delivered)
	header.Set(api.HeaderGroup, now.group)
	if q.After != nil {
		warning = unknownPeersWarning(q.After, now.node.Epochs(), now.node.ID())
	}
	if warning == "" && !topic.Filter(q.Topics).Selects("") && now.protocol() == 1 {
		warning = node.ErrNoTopics.Error() + ", so nothing matches until its next change of members ('bcrb-node change')"
	}
	if warning == "" && request.narrowed {
		warning = "the token is limited to some topics, so the stream has only those; the status lists them"
	}
	if q.Follow && now.hasLeft() {
		warning = fmt.Sprintf("%v, so the stream ends at index %d", node.ErrLeft, now.node.Delivered())
	}
	if warning != "" {
		header.Set(api.HeaderWarning, warning)
	}
	return s, nil
}

func (s *stream) run(ctx context.Context) error {
	if s.query.After == nil && s.query.Last == 0 || s.head {
		s.announceCopying(s.query.From)
	}
	if s.head && s.out.started.Load() { // a HEAD is complete once its header is sent, and the client may send its next request
		return nil
	}
	defer s.startKeepAlive(ctx)()
	if s.encoding.Pages != nil && !s.head {
		return s.runPages(ctx)
	}

	q := s.query
	q.Checkpoint = s.checkpoint
	for m, err := range s.now.node.Read(lend.With(ctx, s.loan), q) {
		if errors.Is(err, errEnough) || m.Index > s.last {
			break
		}
		if err != nil {
			return err
		}
		if err := s.appendMessage(ctx, m, s.loan); err != nil {
			return err
		}
		s.position.AddMessage(&m)
		if s.count++; s.count == s.limit {
			break
		}
	}
	s.appendCheckpoint()
	s.buf = append(s.buf, s.encoding.End...)
	return nil
}

// freeSpace returns how many more bytes fit in the buffer before it should be written. It takes a buffer if
// the stream has none.
func (s *stream) freeSpace() int {
	if s.taken == nil {
		s.taken = s.now.memory.takeBuffer()
		s.buf = append(s.taken, s.buf...)
	}
	return cap(s.taken) - bufferSpare - len(s.buf)
}

func (s *stream) dropBuffer() {
	if s.taken != nil {
		s.now.memory.returnBuffer(s.taken)
	}
	s.taken, s.buf = nil, nil
}

// makeRoom writes the buffer if it is nearly full.
func (s *stream) makeRoom() error {
	if s.freeSpace() < minFreeSpace {
		return s.flush(nil)
	}
	return nil
}

// A payloadSource gives the payload of the message that is being encoded.
type payloadSource interface {
	Payload(ctx context.Context) ([]byte, error)
	IsText() bool
}

// appendMessage encodes m into the buffer, and writes the buffer whenever it fills up. In a plain stream the
// payload is borrowed from a cache that all streams share, and is fetched again after each write. So such a
// stream holds no memory but its buffer while its client has stalled.
func (s *stream) appendMessage(ctx context.Context, m node.Message, source payloadSource) error {
	if s.taken != nil {
		if err := s.makeRoom(); err != nil {
			return err
		}
	}
	payload, err := source.Payload(ctx)
	if err != nil {
		return err
	}
	size := len(payload)
	if size*msgstream.MaxExpansion <= s.freeSpace() {
		m.Data = payload
		s.buf = s.encoding.Message(s.buf, m)
		return nil
	}
	var appendPiece msgstream.PieceEncoder
	s.buf, appendPiece = s.encoding.BeginPieces(s.buf, m, size, source.IsText)
	for done := 0; done < size; {
		if s.freeSpace() < minFreeSpace {
			if err := s.write(nil); err != nil { // no keep-alive may be sent inside a message
				return err
			}
		}
		if payload, err = source.Payload(ctx); err != nil {
			return err
		}
		freeSpace := s.freeSpace() // this may replace s.buf, so call it before s.buf is read
		buf, used := appendPiece(s.buf, payload[done:], freeSpace)
		s.buf, done = buf, done+used
	}
	s.buf = s.encoding.EndPieces(s.buf, m)
	return nil
}

func (s *stream) appendCheckpoint() {
	if s.encoding.Checkpoint != nil && !s.startsPastEnd && s.position.Next != s.told {
		p := s.checked
		p.Next, p.Cursor = s.position.Next, s.position.Place().Cursor
		s.buf, s.told = s.encoding.Checkpoint(s.buf, p), p.Next
	}
}

// checkpoint is the query's Checkpoint function. It writes the buffer when the reader has caught up, and at
// intervals while the reader is behind.
//
// If messages follow the first checkpoint, that checkpoint stays in the buffer for now. The HTTP status is
// then not sent yet, so it can still be an error if reading the first message fails.
func (s *stream) checkpoint(p node.Place) error {
	s.position.AddCheckpoint(p)
	overtaken := p.Pruned != s.checked.Pruned // pruning removed the first message before it was read
	s.checked, s.checked.Cursor = p, nil
	mark := len(s.buf)
	if s.startsPastEnd && isWhole(p) {
		s.startsPastEnd = false
		s.appendCheckpoint()
	}
	if s.lastCheck.IsZero() || overtaken {
		s.lastCheck = time.Now()
		s.out.setStart(s.startHeader(p))
		s.appendCheckpoint()
	}
	switch {
	case s.limit == 0 || p.Next > s.last:
		return errEnough
	case p.Next <= s.now.node.Delivered() && time.Since(s.lastCheck) < checkpointInterval:
		return nil
	case s.count == 0 && s.query.Follow && s.now.hasLeft():
		return nil // write nothing yet: if no message follows, the answer must have an error status
	}
	s.lastCheck = time.Now()
	s.appendCheckpoint()
	return s.flush(s.buf[mark:])
}

// isWhole reports whether p's cursor covers every message before the index p.Next.
func isWhole(p node.Place) bool {
	var covered uint64
	for _, seq := range p.Cursor {
		covered += seq
	}
	return covered == p.Next-1
}

func (s *stream) startHeader(p node.Place) http.Header {
	header := http.Header{}
	if s.query.After != nil || s.query.Last != 0 {
		header.Set(api.HeaderFrom, strconv.FormatUint(p.Next, 10))
	}
	switch {
	case s.startsPastEnd || s.encoding.HidesCursor:
	case s.groupCursors:
		header.Set(api.HeaderCursor, node.FormatGroupCursor(p.Group, p.Cursor))
	default:
		header.Set(api.HeaderCursor, p.Cursor.String())
	}
	if p.Pruned != 0 {
		header.Set(api.HeaderPruned, strconv.FormatUint(p.Pruned, 10))
	}
	return header
}

// flush writes the buffer. checkpoint is the encoded checkpoint at the end of the buffer, or nil. If the
// encoding has no keep-alive of its own, that checkpoint is repeated to keep the stream alive.
func (s *stream) flush(checkpoint []byte) error {
	filler := checkpoint
	if s.encoding.KeepAlive != "" && s.page == nil { // no keep-alive may be sent inside a page
		filler = []byte(s.encoding.KeepAlive)
	}
	return s.write(filler)
}

func (s *stream) write(filler []byte) error {
	defer s.dropBuffer()
	if s.page != nil {
		defer s.page.wrote()
	}
	return s.loan.Wait(func() error { return s.out.write(s.buf, filler) })
}

// announceCopying checks whether a read that starts at the index from must wait for history to be copied. If
// so, it sends the answer's header at once, with the field Bcrb-Copying, because that wait may be long.
func (s *stream) announceCopying(from uint64) {
	if !s.now.copying.Load() {
		return
	}
	switch status := s.now.node.Status(); {
	case !status.Copying():
		s.now.copying.Store(false)
	case from < status.Oldest:
		s.out.sendHeaderEarly(api.HeaderCopying, strconv.FormatUint(status.Oldest, 10))
	}
}

// startKeepAlive starts a goroutine that writes to the client while the stream is blocked in node.Read. It
// announces a wait for copying, and sends keep-alives. The goroutine runs until stop is called.
func (s *stream) startKeepAlive(ctx context.Context) (stop func()) {
	// With After or Last, only the search for the start can tell whether the query needs history that is not
	// copied yet. So assume that it does if the search is not over after copyingInterval.
	mayWait := (s.query.After != nil || s.query.Last != 0) && s.now.copying.Load()
	if !mayWait && s.encoding.Checkpoint == nil && s.encoding.Pages == nil {
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	var keepingAlive sync.WaitGroup
	keepingAlive.Go(func() {
		if mayWait && task.Sleep(ctx, copyingInterval) == nil {
			s.announceCopying(0)
		}
		for task.Sleep(ctx, s.out.keepAlive()) == nil {
		}
	})
	return func() {
		cancel()
		keepingAlive.Wait()
	}
}
