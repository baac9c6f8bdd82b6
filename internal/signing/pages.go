package signing

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// A span is the part of this node's history that one page covers: the indexes from first to last, all in one
// epoch. It is empty if last is below first.
type span struct {
	epoch, first, last uint64
	batches            []store.Batch
	leads              bool // its page goes in the leading lane
}

// longestSpan returns the longest span that begins at first, and ends at the latest with the batch that holds end.
func longestSpan(st *store.Store, first, end uint64) (span, error) {
	sp, size, messages := span{first: first, last: first - 1}, 0, 0
	for sp.last < end {
		batches, err := st.Batches(sp.last + 1)
		if err != nil {
			return span{}, err
		}
		for _, b := range batches {
			size, messages = size+b.Size, messages+b.Messages
			full := size > pageBytes || messages > pageMessages || len(sp.batches) == pageBatches
			if len(sp.batches) > 0 && (full || b.Epoch != sp.epoch || b.FirstIndex > end) {
				return sp, nil
			}
			sp.epoch, sp.last, sp.batches = b.Epoch, b.FirstIndex+uint64(b.Messages)-1, append(sp.batches, b)
		}
	}
	return sp, nil
}

func (sp span) request(topics topic.Filter) request {
	q := request{kind: askPage, pageEpoch: sp.epoch, topics: topics}
	for _, b := range sp.batches {
		i, found := q.rangeOf(b.Author)
		if !found {
			skipped := sp.first - min(sp.first, b.FirstIndex)
			q.ranges = slices.Insert(q.ranges, i, seqRange{author: b.Author, after: b.FirstSeq - 1 + skipped})
		}
		q.ranges[i].last = b.FirstSeq - 1 + uint64(b.Messages)
	}
	return q
}

// A pager makes the pages of one reader.
type pager struct {
	*Service
	topics topic.Filter
	filter string // the topics as one text
	follow bool

	next    uint64 // the first index that no page has covered
	carried uint64 // the first epoch that no page has carried

	ahead    []*earlyPage // consecutive, from next on
	fetching sync.WaitGroup
}

// An earlyPage is a page that was asked for before its reader needed it. It holds one of Service.aheadSlots.
type earlyPage struct {
	last uint64
	done chan struct{}
	page *page
	err  error
}

// Pages calls yield with the pages that cover the history from the index next on, until yield returns false.
// Without follow, it ends after the last message that had been delivered when it was called. The first page, and
// the first of each later epoch, come even if there is no message for them.
func (s *Service) Pages(ctx context.Context, next uint64, topics topic.Filter, follow bool, yield func(proof.Page) bool) error {
	p := &pager{Service: s, topics: signed.NormalFilter(topics), follow: follow, next: next}
	if len(p.topics) > maxPatterns {
		return fmt.Errorf("members sign for at most %d topics at once; use fewer, or patterns that end in *", maxPatterns)
	}
	p.filter = strings.Join(append([]string{""}, p.topics...), " ")
	ctx, cancel := s.bind(ctx)
	var follower *store.Follower
	defer func() {
		cancel()
		p.fetching.Wait()
		for range p.ahead {
			s.aheadSlots.release()
		}
		follower.Close()
	}()
	for summary, grown := s.store.Watch(); ; {
		at, err := s.awaitEpoch(ctx)
		if err != nil {
			return err
		}
		if follow {
			summary, grown = s.store.Watch()
		}
		if p.next <= summary.Delivered || p.carried <= summary.Epoch {
			page, err := p.nextPage(ctx, summary)
			if follower.Advance(p.next); err != nil || !yield(page) {
				return err
			}
			continue
		}
		if !follow {
			return nil
		}
		if follower == nil {
			follower = s.store.Follow(p.next)
		}
		select {
		case <-grown:
		case <-at.over:
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
}

func (p *pager) nextPage(ctx context.Context, summary store.Summary) (proof.Page, error) {
	got, err := p.fetch(ctx, summary)
	if err != nil {
		return proof.Page{}, err
	}
	chain := p.chain.upTo(got.signers, p.carried)
	if len(chain) > 0 && p.carried > 0 && chain[0].Succession == "" {
		return proof.Page{}, fmt.Errorf("%w: the succession of epoch %d lacks signatures, so the chain now starts at epoch %d; "+
			"if someone you trust confirms its fingerprint, %s, go on with that",
			ErrTooFewSigners, chain[0].Number()-1, chain[0].Number(), chain[0].ID().Fingerprint())
	}
	if got.first <= got.last {
		p.next = got.last + 1
	}
	p.carried = max(p.carried, got.signers.Epoch()+1)
	return proof.Page{Chain: chain, Messages: got.messages, Statement: got.note}, nil
}

// plan is like longestSpan, and also decides whether the span leads, which means that its page is charged to the
// leading budget. A span leads if no unfiltered follower has got further. So that budget pays for each message
// about once, however often the message is read.
func (p *pager) plan(first, end uint64) (span, error) {
	sp, err := longestSpan(p.store, first, end)
	sp.leads = len(sp.batches) > 0 && p.follow && len(p.topics) == 0 && p.shared.advanceTo(sp.last)
	return sp, err
}

// fetch returns a page that covers p.next, or an empty page if that message is not delivered yet.
func (p *pager) fetch(ctx context.Context, summary store.Summary) (*page, error) {
	key := pageKey{filter: p.filter, epoch: summary.Epoch}
	if len(p.ahead) > 0 {
		early := p.ahead[0]
		p.ahead = slices.Delete(p.ahead, 0, 1)
		defer p.aheadSlots.release()
		p.fetchAhead(ctx, key, early.last, summary.Delivered)
		<-early.done
		return early.page, early.err
	}
	if p.next > summary.Delivered {
		return p.pageOf(ctx, key, span{epoch: summary.Epoch, first: 1})
	}
	if page := p.recentPage(key, p.next); page != nil {
		return page, nil
	}
	sp, err := p.plan(p.next, summary.Delivered)
	if err != nil {
		return nil, err
	}
	if p.follow && sp.last >= summary.Delivered {
		return p.livePage(ctx, key)
	}
	// Do not fetch ahead for a reader's first page, because some readers want only that one.
	if p.carried > 0 {
		p.fetchAhead(ctx, key, sp.last, summary.Delivered)
	}
	return p.pageOf(ctx, key, sp)
}

// recentPage returns a page that covers the index, if another follower has had one lately. A follower that is a
// little behind thus needs no signatures of its own.
func (p *pager) recentPage(key pageKey, index uint64) *page {
	if !p.follow {
		return nil
	}
	return p.shared.covering(key, index)
}

// fetchAhead asks for the pages that follow the index last, so that the round trips and the members' hashing
// overlap with the reader's own work.
func (p *pager) fetchAhead(ctx context.Context, key pageKey, last, end uint64) {
	for len(p.ahead) < readAhead {
		if len(p.ahead) > 0 {
			last = p.ahead[len(p.ahead)-1].last
		}
		if p.recentPage(key, last+1) != nil {
			return
		}
		// An error can be ignored here, since the reader meets it again when it reaches that page. A follower's last
		// page is left to livePage.
		sp, err := p.plan(last+1, end)
		if err != nil || len(sp.batches) == 0 || p.follow && sp.last >= end || !p.aheadSlots.tryAcquire() {
			return
		}
		early := &earlyPage{last: sp.last, done: make(chan struct{})}
		p.ahead = append(p.ahead, early)
		p.fetching.Go(func() {
			defer close(early.done)
			early.page, early.err = p.pageOf(ctx, key, sp)
		})
	}
}

// pageOf returns the page for exactly that span. Followers that fall behind together go on sharing their pages.
func (p *pager) pageOf(ctx context.Context, key pageKey, sp span) (*page, error) {
	// Wait for room in this caller's own limit before starting the gathering. Other callers may come to share the
	// gathering, and must not be held up by that limit.
	if !sp.leads {
		done, err := task.Turn(ctx)
		if err != nil {
			return nil, err
		}
		defer done()
	}
	if !p.follow {
		return p.signSpan(ctx, p.other, sp)
	}
	fits := func(other *page) bool { return other.first == sp.first && other.last == sp.last }
	return p.shared.get(ctx, gatheringKey{key, sp.first, sp.last}, fits, func() (*page, error) {
		return p.signSpan(ctx, p.other, sp)
	})
}

// livePage returns a page that covers p.next, for a reader that keeps up. All such readers with one filter take
// turns in gathering, and each page covers what was delivered while the last one was being signed.
func (p *pager) livePage(ctx context.Context, key pageKey) (*page, error) {
	fits := func(other *page) bool { return other.covers(p.next) }
	return p.shared.get(ctx, gatheringKey{pageKey: key}, fits, func() (*page, error) {
		sp, err := p.plan(p.next, p.store.Summary().Delivered)
		if err != nil {
			return nil, err
		}
		return p.signSpan(ctx, p.live, sp)
	})
}

func (p *pager) signSpan(ctx context.Context, l lane, sp span) (*page, error) {
	if sp.leads {
		l = p.leading
	}
	q := sp.request(p.topics)
	if err := q.completeFloor(p.store, sp.first); err != nil {
		return nil, err
	}
	v, err := p.vouch(ctx, l, q, sp.batches)
	if err != nil {
		return nil, err
	}
	size := len(v.note) + len(v.messages)*messageMemory
	for _, b := range sp.batches {
		size += b.Size
	}
	return &page{vouched: v, first: sp.first, last: sp.last, size: size}, nil
}
