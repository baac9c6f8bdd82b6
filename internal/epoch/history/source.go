package history

import (
	"cmp"
	"slices"
	"time"
)

// A source records how well a member has served us ciphertexts.
type source struct {
	took        time.Duration // how long its last run, or request for ciphertexts, took
	failed      bool          // whether its last run failed
	retryAt     time.Time
	penaltyEnds time.Time // until then, we ask this member only as a last resort
}

func (s *source) record(took time.Duration, failed, pruned bool, now time.Time) {
	switch {
	case failed:
		// Do not lower took. A quick refusal must not rank this member ahead of members that send data.
		*s = source{took: max(took, s.took, guessedRun), failed: true, retryAt: now.Add(retryDelay), penaltyEnds: now.Add(penaltyTime)}
	case pruned:
		s.failed, s.penaltyEnds = false, now.Add(penaltyTime)
	default:
		*s = source{took: took}
	}
}

func (w *window) preferred(member int, now time.Time) bool {
	return !now.Before(w.sources[member].penaltyEnds)
}

// anyPreferred reports whether some member without a penalty may have b. If so, it is better to wait for that
// member, even if it is busy.
func (w *window) anyPreferred(b *wantedBatch, now time.Time) bool {
	for member := range w.sources {
		if member != w.self && b.mayBeAt(member) && w.preferred(member, now) {
			return true
		}
	}
	return false
}

// freeChannel returns a ciphertext channel to the member that no run is using, or numChannels if all are in
// use.
func (w *window) freeChannel(member int) int {
	channel := listChannel + 1
	for channel < numChannels && w.inUse(member, channel) {
		channel++
	}
	return channel
}

func (w *window) inUse(member, channel int) bool {
	return slices.ContainsFunc(w.runs, func(r *run) bool { return r.member == member && r.channel == channel })
}

// choose returns the best member that can be asked for b now. It ranks members first by having no penalty,
// then by being idle, and then by speed.
func (w *window) choose(b *wantedBatch, now time.Time) (member int, found bool) {
	var able []int
	for member, s := range w.sources {
		asked := b.claim != nil && b.claim.member == member
		if member != w.self && !asked && b.mayBeAt(member) && !now.Before(s.retryAt) && w.freeChannel(member) < numChannels {
			able = append(able, member)
		}
	}
	if len(able) == 0 {
		return 0, false
	}
	rank := func(member int) (rank int) {
		if !w.preferred(member, now) {
			rank += 2
		}
		if slices.ContainsFunc(w.runs, func(r *run) bool { return r.member == member }) {
			rank++
		}
		return rank
	}
	return slices.MinFunc(able, func(x, y int) int {
		return cmp.Or(cmp.Compare(rank(x), rank(y)), cmp.Compare(w.sources[x].took, w.sources[y].took))
	}), true
}
