package store

import (
	"sync"
	"sync/atomic"
	"time"
)

// A Follower is the place of a reader that has caught up with history and reads on. Pruning
// spares the messages that it has yet to read, within followerBytes and followerTimeout.
type Follower struct {
	all  *followers
	next atomic.Uint64

	// Under the mutex of all.
	seen   uint64    // its place when it was last found behind
	seenAt time.Time // when it was first found there
}

// Follow registers a reader that waits for the message with the given index. Close the result.
func (s *Store) Follow(next uint64) *Follower {
	f := &Follower{all: &s.followers}
	f.next.Store(next)
	f.all.mu.Lock()
	defer f.all.mu.Unlock()
	if f.all.set == nil {
		f.all.set = map[*Follower]struct{}{}
	}
	f.all.set[f] = struct{}{}
	return f
}

// Advance says that the reader needs nothing below next. A nil Follower does nothing.
func (f *Follower) Advance(next uint64) {
	if f != nil {
		f.next.Store(next)
	}
}

// Close says that the reader has ended. A nil Follower does nothing.
func (f *Follower) Close() {
	if f != nil {
		f.all.mu.Lock()
		defer f.all.mu.Unlock()
		delete(f.all.set, f)
	}
}

type followers struct {
	mu  sync.Mutex
	set map[*Follower]struct{}
	// burst is the most history that one write has added since no follower was behind. No
	// reader can be asked to keep up within a write, so it comes on top of followerBytes.
	burst uint64
}

func (all *followers) noteWrite(historyBytes uint64) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.burst = max(all.burst, historyBytes)
}

// spared returns the first index that pruning should spare, and by how many bytes history may
// exceed Options.Retain for that. With no follower behind, it is the newest message's index.
func (all *followers) spared(now time.Time, history *Summary) (first, allowance uint64) {
	all.mu.Lock()
	defer all.mu.Unlock()
	first, behind := history.Delivered, false
	for f := range all.set {
		next := f.next.Load()
		if next > history.Delivered || next < history.Oldest {
			continue
		}
		if f.seen != next {
			f.seen, f.seenAt = next, now
		}
		if now.Sub(f.seenAt) < followerTimeout {
			first, behind = min(first, next), true
		}
	}
	if !behind {
		all.burst = 0
	}
	return first, followerBytes + all.burst
}
