package history

import (
	"cmp"
	"slices"
	"time"
)

// A source is how a member has served us ciphertexts.
type source struct {
	took       time.Duration // for its last run
	failed     bool          // its last run
	retryAt    time.Time
	favouredAt time.Time // before which it is asked only for want of others
}

func (s *source) record(took time.Duration, failed, pruned bool, now time.Time) {
	switch {
	case failed:
		// A quick refusal must not put it ahead of members that bring something.
		*s = source{took: max(took, s.took, guessedRun), failed: true, retryAt: now.Add(retry), favouredAt: now.Add(disfavour)}
	case pruned:
		s.failed, s.favouredAt = false, now.Add(disfavour)
	default:
		*s = source{took: took}
	}
}

func (w *window) favoured(member int, now time.Time) bool {
	return !now.Before(w.sources[member].favouredAt)
}

// anyFavoured reports whether b is worth keeping for a member that is busy.
func (w *window) anyFavoured(b *wanted, now time.Time) bool {
	for member := range w.sources {
		if member != w.self && b.mayBeAt(member) && w.favoured(member, now) {
			return true
		}
	}
	return false
}

// freeLane returns a ciphertext lane to the member that no run uses, or else lanes.
func (w *window) freeLane(member int) int {
	lane := listLane + 1
	for lane < lanes && w.inUse(member, lane) {
		lane++
	}
	return lane
}

func (w *window) inUse(member, lane int) bool {
	return slices.ContainsFunc(w.runs, func(r *run) bool { return r.member == member && r.lane == lane })
}

// choose returns the best member that can be asked for b now: favoured, then idle, then quick.
func (w *window) choose(b *wanted, now time.Time) (member int, found bool) {
	var able []int
	for member, s := range w.sources {
		asked := b.claim != nil && b.claim.member == member
		if member != w.self && !asked && b.mayBeAt(member) && !now.Before(s.retryAt) && w.freeLane(member) < lanes {
			able = append(able, member)
		}
	}
	if len(able) == 0 {
		return 0, false
	}
	rank := func(member int) (rank int) {
		if !w.favoured(member, now) {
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
