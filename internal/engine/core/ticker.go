package core

import "time"

// A ticker schedules the core's work that is never urgent. While there is nothing to write or repair, the only
// such work is to remove old log frames and history. The ticker then fires only once in trimEvery. It returns to
// its normal interval as soon as anything else causes a turn.
type ticker struct {
	next          time.Time
	fired, slowed bool
}

func (t *ticker) fires(now time.Time) bool {
	if t.fired = !now.Before(t.next); t.fired {
		t.next = now.Add(tick)
	}
	return t.fired
}

func (t *ticker) endTurn(now time.Time, idle bool) {
	rest := t.fired && idle
	if rest {
		t.next = now.Add(trimEvery)
	} else if t.slowed {
		t.next = now.Add(tick)
	}
	t.slowed = rest
}
