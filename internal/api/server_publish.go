package api

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/bcrb-net/bcrb/internal/display"
	"github.com/bcrb-net/bcrb/node"
)

// bodyBudget bounds the bytes of all request bodies in memory. Further
// publishers wait their turn.
const bodyBudget = 32 << 20

// receipt answers a publish with the seq of its first message.
type receipt struct {
	Seq   uint64 `json:"seq"`
	Count int    `json:"count,omitempty"` // for a batch
}

// upload is the memory of one publish, kept for the next.
type upload struct {
	body     bytes.Buffer
	messages [][]byte
}

func (s *Server) publish(w http.ResponseWriter, r *http.Request) error {
	return s.accept(w, r, node.MaxMessageSize, func(ctx context.Context, u *upload) (receipt, error) {
		seq, err := s.node.Publish(ctx, u.body.Bytes())
		return receipt{Seq: seq}, err
	})
}

func (s *Server) publishBatch(w http.ResponseWriter, r *http.Request) error {
	return s.accept(w, r, maxBatchBody, func(ctx context.Context, u *upload) (_ receipt, err error) {
		if u.messages, err = splitBatch(u.messages[:0], u.body.Bytes()); err != nil {
			return receipt{}, err
		}
		first, err := s.node.PublishBatch(ctx, u.messages)
		return receipt{Seq: first, Count: len(u.messages)}, err
	})
}

// accept reads a whole body of at most limit bytes, and only then publishes.
func (s *Server) accept(w http.ResponseWriter, r *http.Request, limit int64, publish func(context.Context, *upload) (receipt, error)) error {
	p := parseParams(r, "timeout")
	ctx, cancel := p.withTimeout(r.Context())
	defer cancel()
	if p.err != nil {
		return p.err
	}
	size := r.ContentLength
	if size > limit {
		return tooLarge(limit)
	}
	if size < 0 {
		size = limit
	}
	if err := s.bodies.Acquire(ctx, size); err != nil {
		return err
	}
	defer s.bodies.Release(size)

	u := s.uploads.Get().(*upload)
	if err := readBody(ctx, w, r, limit, &u.body); err != nil {
		return err
	}
	answer, err := publish(ctx, u)
	if err != nil {
		return err
	}
	s.uploads.Put(u)
	writeJSON(w, http.StatusOK, answer)
	return nil
}

func readBody(ctx context.Context, w http.ResponseWriter, r *http.Request, limit int64, body *bytes.Buffer) error {
	defer onDone(ctx, func() { _ = http.NewResponseController(w).SetReadDeadline(time.Now()) })()
	body.Reset()
	body.Grow(int(r.ContentLength) + bytes.MinRead)
	_, err := body.ReadFrom(http.MaxBytesReader(w, r.Body, limit))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return tooLarge(limit)
	}
	if ctx.Err() != nil {
		w.Header().Set("Connection", "close") // it may have the deadline set above
		return ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("%w: reading the body: %w", errBadRequest, err)
	}
	return nil
}

// onDone is [context.AfterFunc] with a stop that also waits for f, as a
// handler must before it gives its connection back.
func onDone(ctx context.Context, f func()) (stop func()) {
	finished := make(chan struct{})
	prevent := context.AfterFunc(ctx, func() {
		defer close(finished)
		f()
	})
	return func() {
		if !prevent() {
			<-finished
		}
	}
}

func tooLarge(limit int64) error {
	return fmt.Errorf("%w: the limit is %s (%d bytes)", node.ErrTooLarge, display.Size(limit), limit)
}

// delivery answers once the node has delivered its own message with that seq.
func (s *Server) delivery(w http.ResponseWriter, r *http.Request) error {
	const want = "the seq that publishing returned"
	p := parseParams(r, "seq", "timeout")
	ctx, cancel := p.withTimeout(r.Context())
	defer cancel()
	seq := p.number("seq", want)
	if seq == 0 {
		p.reject("seq", want)
	}
	if p.err != nil {
		return p.err
	}
	if err := s.node.AwaitDelivery(ctx, seq); err != nil {
		return err
	}
	writeJSON(w, http.StatusOK, receipt{Seq: seq})
	return nil
}
