package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/proof"
)

const (
	// A replica keeps its latest pages in memory up to these limits, and always the last one.
	cachedPageBytes, cachedPages = 16 << 20, 256
	messageOverhead              = 128 // bytes of memory for a message besides its payload

	// These limit how many pages are read from the store at once, and how many streams of pages and requests for
	// proofs a replica's readers have open at each source. They must not use up what a source allows the replica.
	maxPageLoads, maxRelays, maxProofs = 4, 4, 4
)

// A servedPage is a page, without a chain, that a replica can give to all the readers whom it fits.
type servedPage struct {
	proof.Page
	statement signed.Messages

	// A reader must have had all that comes before the page, or it would see messages before their causes. For a
	// stored page that is every index below first. For a page from a source it is the cursor after.
	first uint64
	after Cursor

	bytes int
}

// A pageRequest describes the page that a reader needs next.
type pageRequest struct {
	cursor  Cursor
	next    uint64   // the first index that cursor does not cover
	topics  []string // in their normal form
	signers uint64   // the earliest epoch that may vouch
}

func (p *servedPage) fits(q pageRequest) bool {
	for sender, seq := range p.after {
		if seq > q.cursor[sender] {
			return false
		}
	}
	isNew := func(l signed.Line) bool { return l.Last > q.cursor[l.Sender] }
	return p.first <= q.next && p.statement.Signers >= q.signers && slices.Equal(p.statement.Topics, q.topics) && slices.ContainsFunc(p.statement.Lines, isNew)
}

// A pageCache lets a replica's readers share pages. A reader takes any page that fits it, so readers that began
// at different places soon need the same page at the same time, and only one of them fetches it.
type pageCache struct {
	loads, relays, proofs task.Limit

	mu       sync.Mutex
	pages    []*servedPage // oldest first
	bytes    int
	fetching map[string]*pageFetch
}

type pageFetch struct {
	done chan struct{}
	page *servedPage
	err  error // nil with a nil page means that the reader who was fetching has given up
}

func newPageCache() *pageCache {
	return &pageCache{
		loads: make(task.Limit, maxPageLoads), relays: make(task.Limit, maxRelays), proofs: make(task.Limit, maxProofs),
		fetching: map[string]*pageFetch{},
	}
}

// get returns a page that fits q. It calls fetch only if it has none, and no equal request is being fetched.
func (c *pageCache) get(ctx context.Context, q pageRequest, fetch func() (*servedPage, error)) (*servedPage, error) {
	for {
		page, key, f, first := c.find(q)
		if page != nil {
			return page, nil
		}
		if first {
			page, err := fetch()
			if f.page = page; ctx.Err() == nil && !errors.Is(err, errNoTurn) {
				f.err = err
			}
			c.finish(key, f)
			return page, err
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if f.page != nil || f.err != nil {
			return f.page, f.err
		}
	}
}

// find returns a page that fits q, or else the fetch for q. If that is new, the caller must finish it.
func (c *pageCache) find(q pageRequest) (page *servedPage, key string, f *pageFetch, first bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, p := range slices.Backward(c.pages) {
		if p.fits(q) {
			return p, "", nil, false
		}
	}
	key = fmt.Sprintf("%d %q %s", q.signers, q.topics, q.cursor)
	if f = c.fetching[key]; f == nil {
		f, first = &pageFetch{done: make(chan struct{})}, true
		c.fetching[key] = f
	}
	return nil, key, f, first
}

func (c *pageCache) finish(key string, f *pageFetch) {
	defer close(f.done)
	c.mu.Lock()
	defer c.mu.Unlock()
	if delete(c.fetching, key); f.page == nil {
		return
	}
	for _, m := range f.page.Messages {
		f.page.bytes += len(m.Data) + messageOverhead
	}
	c.pages, c.bytes = append(c.pages, f.page), c.bytes+f.page.bytes
	for len(c.pages) > cachedPages || len(c.pages) > 1 && c.bytes > cachedPageBytes {
		c.bytes -= c.pages[0].bytes
		c.pages = slices.Delete(c.pages, 0, 1)
	}
}
