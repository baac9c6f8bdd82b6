package store

import (
	"sync"
	"sync/atomic"
	"time"
)

// A Follower is the position of a reader that has caught up with the history and is waiting for more. Pruning
// spares the messages that a follower has not read yet, within the limits followerBytes and followerTimeout.
type Follower struct {
	all  *followers
	next atomic.Uint64

	// all.mu guards these.
	seen   uint64    // the value of next when pruning last found the follower behind
	seenAt time.Time // when pruning first saw that value
}

// Follow registers a reader that is waiting for the message at index next. The caller must close the result.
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

// Advance records that the reader needs no message below index next. On a nil Follower it does nothing.
func (f *Follower) Advance(next uint64) {
	if f != nil {
		f.next.Store(next)
	}
}

// Close unregisters the reader. On a nil Follower it does nothing.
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
	// burst is the most bytes of history that a single write has added since all followers were last up to
	// date. All messages of one write appear at once, so even the fastest reader falls behind by that much.
	// Pruning therefore spares this many bytes in addition to followerBytes.
	burst uint64
}

func (all *followers) noteWrite(historyBytes uint64) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.burst = max(all.burst, historyBytes)
}

// spared returns the first index that pruning should spare, and by how many bytes the history may exceed
// Options.Retain in order to spare it. If no follower is behind, first is the index of the newest message.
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
