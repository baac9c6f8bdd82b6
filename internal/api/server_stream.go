package api

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/node"
)

// Headers of a message stream, with which a client can resume it.
const (
	headerFrom   = "Bcrb-From"   // the first index, or 0 for the oldest kept
	headerOrigin = "Bcrb-Origin" // whose indexes these are

	headerDelivered = "Bcrb-Delivered" // the last index when the request came
	headerWarning   = "Bcrb-Warning"   // for people, if from is past the end
	headerCopying   = "Bcrb-Copying"   // the oldest index so far, if the stream must wait for older ones
)

// copyingInterval is the pause between looks at a node that is copying history.
const copyingInterval = 100 * time.Millisecond

// stream is the answer to one GET /v1/messages.
type stream struct {
	w          http.ResponseWriter
	encode     func([]byte, node.Message) []byte
	from, last uint64
	buf        []byte
	started    bool // the status line is sent, so an error can no longer be
}

func (s *Server) messages(w http.ResponseWriter, r *http.Request) error {
	now, err := s.running(r.Context())
	if err != nil {
		return err
	}
	out, err := newStream(w, r, now)
	if err != nil {
		return err
	}
	if !s.readers.tryTake(r) {
		return fmt.Errorf("%w: the node has its limit of %d readers; close some, and try again", errBusy, cap(s.readers))
	}
	// A reader that has stalled must not hold up Close.
	defer onDone(r.Context(), func() { _ = http.NewResponseController(w).SetWriteDeadline(time.Now()) })()

	err = out.awaitHistory(r.Context(), now)
	if err == nil {
		err = out.copyFrom(r, now.node)
	}
	if err == nil || out.started || len(out.buf) > 0 {
		if flushErr := out.flush(); err != nil || flushErr != nil {
			// Cutting the connection keeps the stream from passing as complete.
			// A request from the next index is told the cause.
			panic(http.ErrAbortHandler)
		}
	}
	return err
}

func newStream(w http.ResponseWriter, r *http.Request, now *stage) (*stream, error) {
	p := parseParams(r, "from", "follow", "format")
	delivered := now.node.Delivered()
	out := &stream{w: w, last: delivered}
	if p.values.Get("from") == "new" {
		out.from = out.last + 1
	} else {
		out.from = p.number("from", `an index, or "new"`)
		if out.from == node.Live {
			p.reject("from", "a smaller index")
		}
	}
	if p.flag("follow") {
		out.last = math.MaxUint64
	}
	switch p.values.Get("format") {
	case "", "json":
		out.encode = new(JSONEncoder).Append
		w.Header().Set("Content-Type", "application/x-ndjson")
	case "binary":
		out.encode = new(recordEncoder).Append
		w.Header().Set("Content-Type", "application/octet-stream")
	default:
		p.reject("format", "json or binary")
	}
	if p.err != nil {
		return nil, p.err
	}
	w.Header().Set(headerFrom, strconv.FormatUint(out.from, 10))
	w.Header().Set(headerOrigin, now.origin)
	w.Header().Set(headerDelivered, strconv.FormatUint(delivered, 10))
	if warning := PastTheEnd(out.from, delivered); warning != "" {
		w.Header().Set(headerWarning, warning)
	}
	return out, nil
}

// PastTheEnd warns of an index that is neither in a history ending at last nor
// the next to come, and returns nothing for any other.
func PastTheEnd(from, last uint64) string {
	switch {
	case from <= last+1:
		return ""
	case last == 0:
		return fmt.Sprintf("index %d is past the end of this node's history, which is empty", from)
	}
	return fmt.Sprintf("index %d is past the end of this node's history, whose last index is %d", from, last)
}

// awaitHistory waits until the first message wanted is copied, or never will be. It
// says so first, since that may take long.
func (s *stream) awaitHistory(ctx context.Context, now *stage) error {
	for now.copying.Load() {
		status := now.node.Status()
		if status.HistoryComplete {
			now.copying.Store(false)
			return nil
		}
		if s.from >= status.Oldest {
			return nil
		}
		if !s.started {
			s.w.Header().Set(headerCopying, strconv.FormatUint(status.Oldest, 10))
			if err := s.flush(); err != nil {
				return err
			}
		}
		if err := cmp.Or(now.node.Err(), task.Sleep(ctx, copyingInterval)); err != nil {
			return err
		}
	}
	return nil
}

// copyFrom encodes n's messages up to the last one wanted. It writes when the
// buffer is full or the next message has yet to be delivered.
func (s *stream) copyFrom(r *http.Request, n *node.Node) error {
	first := s.from
	if first == 0 {
		first = max(n.Status().Oldest, 1)
	}
	if first > s.last {
		return nil
	}
	if first > n.Delivered() {
		if err := s.flush(); err != nil {
			return err
		}
	}
	var delivered uint64
	for m, err := range n.Messages(r.Context(), s.from) {
		if err != nil || m.Index > s.last {
			return err
		}
		s.buf = s.encode(s.buf, m)
		if m.Index == s.last {
			return nil
		}
		if m.Index >= delivered {
			delivered = n.Delivered()
		}
		if m.Index >= delivered || len(s.buf) >= streamBuffer {
			if err := s.flush(); err != nil {
				return err
			}
		}
	}
	return node.ErrClosed
}

func (s *stream) flush() error {
	s.started = true
	_, err := s.w.Write(s.buf)
	s.buf = s.buf[:0]
	if cap(s.buf) > 4*streamBuffer {
		s.buf = nil // one large message should not cost its size for as long as the reader stays
	}
	if err != nil {
		return err
	}
	return http.NewResponseController(s.w).Flush()
}
