package signing

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/bcrb-net/bcrb/internal/store"
)

// messageMemory is about the size of a proof.Message without its payload.
const messageMemory = 128

// A page is a span that has been signed. It is never changed, so readers can share it.
type page struct {
	*vouched
	first, last uint64 // as in its span
	size        int    // at most about this much memory
}

func (p *page) covers(index uint64) bool { return p.first <= index && index <= p.last }

// A pageKey says which readers can use a page: those with this filter, for as long as the node is in this epoch.
type pageKey struct {
	filter string
	epoch  uint64
}

// A gatheringKey names a gathering of which only one runs at a time. first and last are zero for the live page.
type gatheringKey struct {
	pageKey
	first, last uint64
}

// sharedPages lets followers share signed pages, so that many followers cost the other members no more work than
// one follower does.
type sharedPages struct {
	mu       sync.Mutex
	running  map[gatheringKey]*sharedPage
	recent   []*sharedPage // oldest first
	size     int
	furthest uint64 // the highest index for which an unfiltered follower has planned a page
}

type sharedPage struct {
	key  pageKey
	done chan struct{}
	// These are set before done is closed. Both are nil if the gathering has failed for a reason that
	// may concern only its own reader: that reader has gone away, or has needed messages that are pruned.
	page *page
	err  error
}

// get returns a page that fits. It takes a recent one if it can. Otherwise it waits for the gathering with that
// key, and calls gather only if there is none.
func (s *sharedPages) get(ctx context.Context, key gatheringKey, fits func(*page) bool, gather func() (*page, error)) (*page, error) {
	for {
		shared, ours := s.find(key, fits)
		if ours {
			page, err := gather()
			if shared.page = page; ctx.Err() == nil && !errors.Is(err, store.ErrPruned) {
				shared.err = err
			}
			s.finish(key, shared)
			return page, err
		}
		select {
		case <-shared.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if shared.err != nil || shared.page != nil && fits(shared.page) {
			return shared.page, shared.err
		}
	}
}

// covering returns the newest recent page that covers the index, or nil.
func (s *sharedPages) covering(key pageKey, index uint64) *page {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, shared := range slices.Backward(s.recent) {
		if shared.key == key && shared.page.covers(index) {
			return shared.page
		}
	}
	return nil
}

// advanceTo records that an unfiltered follower has got as far as the index, and reports whether none is further.
func (s *sharedPages) advanceTo(index uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.furthest = max(s.furthest, index)
	return s.furthest == index
}

func (s *sharedPages) find(key gatheringKey, fits func(*page) bool) (_ *sharedPage, ours bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, shared := range slices.Backward(s.recent) {
		if fits(shared.page) && shared.key == key.pageKey {
			return shared, false
		}
	}
	if shared := s.running[key]; shared != nil {
		return shared, false
	}
	if s.running == nil {
		s.running = map[gatheringKey]*sharedPage{}
	}
	s.running[key] = &sharedPage{key: key.pageKey, done: make(chan struct{})}
	return s.running[key], true
}

func (s *sharedPages) finish(key gatheringKey, shared *sharedPage) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.running, key)
	close(shared.done)
	if shared.page == nil {
		return
	}
	s.recent, s.size = append(s.recent, shared), s.size+shared.page.size
	for s.size > sharedBytes || len(s.recent) > sharedEntries {
		s.size -= s.recent[0].page.size
		s.recent = slices.Delete(s.recent, 0, 1)
	}
}
