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

// streamHeaders lists them all, for the pages that may read them.
var streamHeaders = []string{api.HeaderCursor, api.HeaderFrom, api.HeaderOrigin, api.HeaderGroup, api.HeaderDelivered, api.HeaderWarning, api.HeaderCopying, api.HeaderPruned}

const (
	// copyingInterval is the pause between looks at a node that is copying history.
	copyingInterval = 100 * time.Millisecond
	// checkpointInterval is the pause between the checkpoints of a reader that is behind.
	checkpointInterval = 200 * time.Millisecond
	// keepAliveInterval is well under the minute after which proxies cut a silent stream.
	keepAliveInterval = 15 * time.Second
)

// errEnough ends a read that has reached its limit between two messages.
var errEnough = errors.New("the limit is reached")

// stream is the answer to one GET /v1/messages.
type stream struct {
	readRequest
	now  *nodeState
	out  streamWriter
	last uint64 // the last index wanted

	loan  *lend.Loan
	taken []byte // the buffer as the stream's memory gave it; nil between a write and the next append
	buf   []byte // what waits to be written

	checked       node.Place // the last checkpoint, without its cursor
	count         uint64     // messages so far
	position      msgstream.Tracker
	told          uint64    // the next index at the last checkpoint written
	startsPastEnd bool      // the start is past the end, so no cursor stands for it yet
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
	defer answer.dropBuffer()
	conn := connlimit.Of(r)
	conn.LimitUnsent()

	// HTTP/1.0 has no final chunk to leave out, so only the connection can show that a stream was cut.
	endsByClosing := !r.ProtoAtLeast(1, 1)
	if endsByClosing {
		conn.ResetOnClose(true)
	}
	// A reader that has stalled must not hold up Close.
	defer onDone(r.Context(), func() {
		if endsByClosing && answer.out.started.Load() {
			connlimit.Abort(r) // now, since the HTTP server closes the connection as soon as a write fails
		}
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now())
	})()
	err = answer.run(r.Context())
	if err == nil || answer.out.started.Load() || answer.count > 0 {
		if errors.Is(err, node.ErrLeft) && answer.encoding.Left != nil {
			answer.buf = answer.encoding.Left(answer.buf, err)
		}
		if flushErr := answer.flush(nil); err != nil || flushErr != nil {
			// Cutting the connection keeps the stream from passing as complete.
			// A request from the next index is told the cause.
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
	request, err := parseRead(r, now.node, delivered)
	if err != nil {
		return nil, err
	}
	q, header, epochs := request.query, w.Header(), now.node.Epochs()
	if err := q.ValidateAt(epochs[0].GroupID, now.origin); err != nil { // before a wait for copying can send the status
		return nil, err
	}
	s := &stream{readRequest: request, now: now, last: delivered, startsPastEnd: q.From > delivered+1, loan: now.memory.plaintexts.NewLoan()}
	s.out.w, s.out.filler, s.out.written = w, []byte(request.encoding.KeepAlive), time.Now()
	if q.Follow || q.Last != 0 { // a count goes back from the end as the node then finds it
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
	header.Set(api.HeaderGroup, epochs[0].GroupID)
	if q.After != nil {
		warning = unknownPeersWarning(q.After, epochs)
	}
	if warning == "" && !topic.Filter(q.Topics).Selects("") && now.node.Group().Protocol() == 1 {
		warning = node.ErrNoTopics.Error() + ", so nothing matches until its next change of members ('bcrb-node change')"
	}
	if q.Follow && now.node.HasLeft() {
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
	if s.head && s.out.started.Load() { // the client has its answer, and may send its next request
		return nil
	}
	defer s.startKeepAlive(ctx)()

	q := s.query
	q.Checkpoint = s.checkpoint
	for m, err := range s.now.node.Read(lend.With(ctx, s.loan), q) {
		if errors.Is(err, errEnough) || m.Index > s.last {
			break
		}
		if err != nil {
			return err
		}
		if err := s.appendMessage(ctx, m); err != nil {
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

// freeSpace returns how much more the buffer takes before it should be written.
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

// appendMessage writes the buffer whenever it fills up. The payload is borrowed, and is
// fetched again after each write, so that a stalled reader holds nothing but its buffer.
func (s *stream) appendMessage(ctx context.Context, m node.Message) error {
	if s.taken != nil && s.freeSpace() < minFreeSpace {
		if err := s.flush(nil); err != nil {
			return err
		}
	}
	payload, err := s.loan.Payload(ctx)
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
	s.buf, appendPiece = s.encoding.BeginPieces(s.buf, m, size, s.loan.IsText)
	for done := 0; done < size; {
		if s.freeSpace() < minFreeSpace {
			if err := s.write(nil); err != nil { // no filler may go inside a message
				return err
			}
		}
		if payload, err = s.loan.Payload(ctx); err != nil {
			return err
		}
		freeSpace := s.freeSpace() // which may give s.buf a new buffer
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

// checkpoint writes when the reader has caught up, and now and then on the way. It holds
// back a start that has more behind it, so that a failure there still gets its status.
func (s *stream) checkpoint(p node.Place) error {
	s.position.AddCheckpoint(p)
	overtaken := p.Pruned != s.checked.Pruned // pruning has moved the start, before the first message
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
	case s.count == 0 && s.query.Follow && s.now.node.HasLeft():
		return nil // if there is no message for it, the answer is a refusal
	}
	s.lastCheck = time.Now()
	s.appendCheckpoint()
	return s.flush(s.buf[mark:])
}

// isWhole reports whether the cursor covers every index before the next.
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

// flush writes the buffer, which ends with that checkpoint, if any.
func (s *stream) flush(checkpoint []byte) error {
	filler := checkpoint
	if s.encoding.KeepAlive != "" {
		filler = []byte(s.encoding.KeepAlive)
	}
	return s.write(filler)
}

func (s *stream) write(filler []byte) error {
	defer s.dropBuffer()
	return s.loan.Wait(func() error { return s.out.write(s.buf, filler) })
}

// announceCopying says that the stream waits for history, since that may take long.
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

// startKeepAlive speaks for the stream while it waits inside the node, until stop.
func (s *stream) startKeepAlive(ctx context.Context) (stop func()) {
	// Only the search itself can tell whether a cursor or a count reaches into uncopied history.
	mayWait := (s.query.After != nil || s.query.Last != 0) && s.now.copying.Load()
	if !mayWait && s.encoding.Checkpoint == nil {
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
