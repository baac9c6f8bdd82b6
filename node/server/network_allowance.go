package server

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"

	"github.com/bcrb-net/bcrb/internal/api"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/proof"
)

// A node gathers signatures for all its clients in the order of asking, and only a few at a time. Each of these
// limits on one token is below the node's own, so that another token never queues behind more than a few requests.
const (
	// tokenGatherings limits the proofs and the pages of history whose signatures are being gathered.
	tokenGatherings = 3
	// tokenFilters limits the different filters of the open streams of pages. The followers of one filter share
	// their live pages, so each filter costs one gathering at a time, however many they are.
	tokenFilters = 6
	// tokenPageBudget limits the pages and proofs that are being written.
	tokenPageBudget = pageBudget / 2
)

// An allowance is what all the requests of one token may use together of the node's means for proofs and pages. A
// nil allowance limits nothing.
type allowance struct {
	gatherings task.Limit
	pages      *pageMemory

	mu      sync.Mutex
	filters map[string]int // how many streams have each
}

func newAllowance() *allowance {
	return &allowance{gatherings: make(task.Limit, tokenGatherings), pages: newPageMemory(tokenPageBudget), filters: map[string]int{}}
}

// allowanceOf returns the allowance of r's token, or nil for a request on the socket.
func allowanceOf(r *http.Request) *allowance {
	if p, ok := r.Context().Value(requestKey{}).(*authorizedRequest); ok {
		return p.allowance
	}
	return nil
}

// limit returns a context in which [task.Turn] waits for one of the token's gatherings.
func (a *allowance) limit(ctx context.Context) context.Context {
	if a == nil {
		return ctx
	}
	return task.WithLimit(ctx, a.gatherings)
}

// useFilter counts a stream whose statements have the given filter, until done is called.
func (a *allowance) useFilter(topics []string) (done func(), err error) {
	patterns := signed.NormalFilter(topics)
	if a == nil || len(patterns) == 0 {
		return func() {}, nil
	}
	filter := strings.Join(patterns, " ")
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.filters[filter] == 0 && len(a.filters) == tokenFilters {
		return nil, fmt.Errorf("%w: this token has its limit of %d different filters in streams of pages; close a stream, or use one of their filters",
			api.ErrBusy, tokenFilters)
	}
	a.filters[filter]++
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		if a.filters[filter]--; a.filters[filter] == 0 {
			delete(a.filters, filter)
		}
	}, nil
}

// hold is [pageMemory.hold] on the endpoint's memory, but also counts the page against the token's part of it.
func (a *allowance) hold(memory *pageMemory, statement string, size int, messages []proof.Message, cut func()) (*pageHold, error) {
	if a == nil {
		return memory.hold(statement, size, messages, cut)
	}
	// Check the token's allowance first. memory.hold may cut off other tokens' clients to make room, which must not
	// happen for a page that the allowance then refuses.
	part, err := a.pages.hold(statement, size, nil, cut)
	if err != nil {
		return nil, err
	}
	held, err := memory.hold(statement, size, messages, cut)
	if err != nil {
		part.release()
		return nil, err
	}
	held.part = part
	return held, nil
}
