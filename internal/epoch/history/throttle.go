package history

import "time"

// A throttle pauses the copying half the time while the group is busy. The copying and the live messages use
// the same links, disks and cores, and the copying would otherwise take the greater part of them.
type throttle struct {
	until  time.Time // the end of the present period
	paused bool
	// The store's oldest and newest index when the last period of copying ended.
	oldest, delivered uint64
}

// isPaused reports whether the copier should start no fetch and no write now.
func (y *throttle) isPaused(now time.Time, oldest, delivered uint64) bool {
	switch {
	case now.Before(y.until):
		return y.paused
	case y.paused:
		y.paused = false
	default:
		copied, live := y.oldest-oldest, delivered-y.delivered
		y.paused = !y.until.IsZero() && copied > minCopyRatio*live && copied < maxCopyRatio*live
		y.oldest, y.delivered = oldest, delivered
	}
	y.until = now.Add(throttlePeriod)
	return y.paused
}
