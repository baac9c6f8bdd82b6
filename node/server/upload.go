package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/connlimit"
)

const (
	// bodyBudget limits the memory of all request bodies together. The first freeBody bytes of each body do
	// not count, so a small message never waits for a large one.
	bodyBudget = 32 << 20
	freeBody   = 16 << 10
	bodyGrowth = 4

	// slowUpload is how long a client may take to fill the memory that is reserved for its body. After that,
	// its upload is dropped if another upload needs the memory.
	slowUpload = time.Second
	budgetPoll = 100 * time.Millisecond

	// uploadTimeout is the longest silence allowed in the middle of a body.
	uploadTimeout = 5 * time.Minute
)

var errSlowUpload = fmt.Errorf("%w: the body came slowly, and other publishers needed its memory; gather it first, and send it again", api.ErrDropped)

// A memoryBudget shares a fixed amount of memory among request bodies. An upload reserves memory step by step
// as its bytes arrive, so a client that sends no bytes holds none of the budget.
type memoryBudget struct {
	longest time.Duration // how long a whole body may take; zero means no limit

	mu      sync.Mutex
	free    int
	holders map[*upload]struct{}
	// overdrawn is the one upload that may exceed the budget. Without it, unfinished uploads could use up the
	// whole budget and then wait for each other for ever.
	overdrawn *upload
	freed     chan struct{}
}

func newMemoryBudget(budget int) *memoryBudget {
	return &memoryBudget{free: budget, holders: make(map[*upload]struct{}), freed: make(chan struct{})}
}

// An upload is the body of one request.
type upload struct {
	budget *memoryBudget
	w      http.ResponseWriter
	r      *http.Request
	drop   context.CancelCauseFunc

	// These are guarded by the budget's mutex.
	held    int
	filling time.Time // since when the upload has been waiting for its client; zero while it is not
}

// read returns the request's whole body, which may have at most limit bytes. The body counts against the
// budget until release is called. Call release after an error too.
func (m *memoryBudget) read(ctx context.Context, w http.ResponseWriter, r *http.Request, limit int) (body []byte, release func(), err error) {
	ctx, drop := context.WithCancelCause(ctx)
	defer drop(nil)
	if m.longest > 0 {
		late := time.AfterFunc(m.longest, func() {
			drop(fmt.Errorf("%w: the body was not whole after %s; gather it first, and send it again", api.ErrDropped, m.longest))
		})
		defer late.Stop()
	}
	u := &upload{budget: m, w: w, r: r, drop: drop}
	body, err = u.read(ctx, limit)
	m.mu.Lock()
	u.filling = time.Time{}
	m.mu.Unlock()
	return body, u.release, err
}

func (u *upload) read(ctx context.Context, limit int) ([]byte, error) {
	control := http.NewResponseController(u.w)
	defer onDone(ctx, func() { _ = control.SetReadDeadline(time.Now()) })()

	most := limit + 1 // one byte extra, so that a read can find the end of the body or an excess
	if declared := u.r.ContentLength; declared > int64(limit) {
		return nil, tooLarge(int64(limit))
	} else if declared == 0 {
		return nil, nil
	} else if declared > 0 {
		most = int(declared) + 1
	}
	body := make([]byte, 0, min(most, freeBody))
	for {
		if len(body) == cap(body) {
			size := cap(body) * bodyGrowth
			if size >= most-most/bodyGrowth {
				size = most
			}
			if err := u.reserve(ctx, size-cap(body)); err != nil {
				return nil, err
			}
			body = append(make([]byte, 0, size), body...)
		}
		// The HTTP server removes this deadline at the end of the body. Check ctx after setting the deadline,
		// not before: when ctx ends, the onDone above sets a deadline of now to interrupt the read, and this
		// call may have just overwritten that deadline.
		_ = control.SetReadDeadline(time.Now().Add(uploadTimeout))
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		n, err := u.r.Body.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]
		switch {
		case len(body) > limit:
			return nil, tooLarge(int64(limit))
		case errors.Is(err, os.ErrDeadlineExceeded) && errors.Is(context.Cause(ctx), context.Canceled):
			return nil, fmt.Errorf("%w: no more of the body came for %s", api.ErrDropped, uploadTimeout)
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case errors.Is(err, io.EOF):
			return body, nil
		case err != nil:
			return nil, fmt.Errorf("%w: reading the body: %w", api.ErrBadRequest, err)
		}
	}
}

// reserve waits for size more bytes of the budget.
func (u *upload) reserve(ctx context.Context, size int) error {
	for {
		freed, ok := u.tryReserve(size)
		if ok {
			return nil
		}
		select {
		case <-freed:
		case <-time.After(budgetPoll):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if connlimit.Of(u.r).Gone() {
			return context.Canceled
		}
	}
}

func (u *upload) tryReserve(size int) (freed <-chan struct{}, ok bool) {
	m := u.budget
	m.mu.Lock()
	defer m.mu.Unlock()
	if size > m.free && m.overdrawn == nil {
		m.overdrawn = u
	}
	if size > m.free && m.overdrawn != u {
		u.filling = time.Time{}
		m.dropSlowest()
		return m.freed, false
	}
	m.free -= size
	m.holders[u] = struct{}{}
	u.held += size
	u.filling = time.Now()
	return nil, true
}

func (m *memoryBudget) dropSlowest() {
	var slowest *upload
	since := time.Now().Add(-slowUpload)
	for u := range m.holders {
		if !u.filling.IsZero() && u.filling.Before(since) {
			slowest, since = u, u.filling
		}
	}
	if slowest != nil {
		slowest.drop(errSlowUpload)
	}
}

func (u *upload) release() {
	m := u.budget
	m.mu.Lock()
	defer m.mu.Unlock()
	if u.held == 0 {
		return
	}
	m.free += u.held
	delete(m.holders, u)
	if m.overdrawn == u {
		m.overdrawn = nil
	}
	close(m.freed)
	m.freed = make(chan struct{})
}
