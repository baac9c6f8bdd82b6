package history

import "time"

// A yielder rests the copying for every other spell beside a busy group. Both use the same
// links, disks and cores, of which a copier would take the greater part.
type yielder struct {
	until   time.Time // the end of the present spell
	resting bool
	// The store's indexes as the last spell of work ended.
	oldest, delivered uint64
}

// rests reports whether to begin no fetch and no write now.
func (y *yielder) rests(now time.Time, oldest, delivered uint64) bool {
	switch {
	case now.Before(y.until):
		return y.resting
	case y.resting:
		y.resting = false
	default:
		copied, live := y.oldest-oldest, delivered-y.delivered
		y.resting = !y.until.IsZero() && copied > leastLead*live && copied < quietLead*live
		y.oldest, y.delivered = oldest, delivered
	}
	y.until = now.Add(spell)
	return y.resting
}
