package signing

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
)

// chainAnswers holds what the peers have answered when asked for the links before one start.
type chainAnswers struct {
	mu         sync.Mutex
	start      uint64
	finalBelow map[peer.ID]uint64
}

// Progress returns how far the chain has been collected. It may be called only after Open.
func (s *Service) Progress() change.ChainProgress {
	p := change.ChainProgress{Start: s.chainStart(), Signers: map[uint64][]peer.ID{}}
	for epoch := p.Start - min(p.Start, maxLinks); epoch < p.Start; epoch++ {
		if l := s.chain.link(epoch); l != nil {
			p.Signers[epoch] = slices.Collect(maps.Keys(l.signatures))
		}
	}
	a := &s.chainAnswers
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.start == p.Start {
		p.FinalBelow = maps.Clone(a.finalBelow)
	}
	return p
}

func (s *Service) noteAnswer(start uint64, from peer.ID, finalBelow uint64) {
	a := &s.chainAnswers
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.start != start || a.finalBelow == nil {
		a.start, a.finalBelow = start, map[peer.ID]uint64{}
	}
	if known, answered := a.finalBelow[from]; !answered || known != finalBelow {
		a.finalBelow[from] = finalBelow
		s.cfg.Collected.Raise()
	}
}

// A source is a peer that is asked for the links before one start.
type source struct {
	asking  bool
	askedAt time.Time
	pause   time.Duration
}

// collect copies the links that the chain lacks, from every connected peer that has ever been a member. While the
// chain is whole, it does nothing. It never gives up, since a member may sign once it has been upgraded.
func (s *Service) collect() {
	for ctx := s.tasks.Context(); ctx.Err() == nil; {
		if err := s.collectBefore(ctx, s.chainStart()); err != nil && ctx.Err() == nil {
			s.cfg.Fail(err)
			return
		}
	}
}

func (s *Service) chainStart() uint64 { return s.chain.start(s.store.Membership().Latest()) }

// collectBefore asks for the links before start, for as long as that is where the chain starts.
func (s *Service) collectBefore(ctx context.Context, start uint64) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	sources, replies := map[peer.ID]*source{}, make(chan reply)
	for at := s.at(); s.chainStart() == start; at = s.at() {
		var tick <-chan time.Time
		if start > 0 && !at.Released {
			interval, longest := idleChainTick, lastChainPause
			if len(at.Chain.For) > 0 {
				interval, longest = firstChainPause, waitingChainPause
			}
			for _, p := range s.store.Membership().Roster {
				if p.ID == s.self() || !s.isConnected(p.ID) {
					continue
				}
				if sources[p.ID] == nil {
					sources[p.ID] = new(source)
				}
				s.askIfDue(ctx, p.ID, sources[p.ID], start, longest, replies)
			}
			tick = time.After(interval)
		}
		select {
		case r := <-replies:
			sources[r.from].asking = false
			if err := s.takeLinks(start, r); err != nil {
				return err
			}
		case <-tick:
		case <-at.over:
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}

func (s *Service) askIfDue(ctx context.Context, id peer.ID, from *source, start uint64, longestPause time.Duration, replies chan<- reply) {
	switch {
	case from.asking:
	case s.cfg.IsOld(id):
		s.noteAnswer(start, id, math.MaxUint64)
		from.pause = 0 // ask as soon as it has been upgraded
	case time.Since(from.askedAt) >= min(from.pause, longestPause):
		from.asking, from.askedAt, from.pause = true, time.Now(), min(max(2*from.pause, firstChainPause), longestPause)
		s.tasks.Go(func() {
			body, err := s.exchange(ctx, id, request{kind: askChain, epoch: start})
			select {
			case replies <- reply{id, body, err}:
			case <-ctx.Done():
			}
		})
	}
}

// takeLinks stores what is good in a peer's answer. It fails only if the home cannot be written.
func (s *Service) takeLinks(start uint64, r reply) error {
	a, err := decodeChainAnswer(r.body)
	if r.err != nil || err != nil {
		return nil
	}
	for _, file := range a.links {
		l, err := decodeLink(s.store.Membership(), file)
		if err == nil {
			err = s.chain.add(l)
		}
		if errors.Is(err, errBadLink) || osfile.IsTransient(err) {
			return nil
		} else if err != nil {
			return err
		}
	}
	if s.chain.start(start) != start {
		s.cfg.Collected.Raise()
		return nil
	}
	s.noteAnswer(start, r.from, a.finalBelow)
	return nil
}
