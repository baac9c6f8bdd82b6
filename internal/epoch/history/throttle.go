package history

import "time"

// A throttle rests the copying for every other spell beside a busy group. Both use the same
// links, disks and cores, of which a copier would take the greater part.
type throttle struct {
	until  time.Time // the end of the present spell
	paused bool
	// The store's indexes as the last spell of work ended.
	oldest, delivered uint64
}

// isPaused reports whether to begin no fetch and no write now.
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
