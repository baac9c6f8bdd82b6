package core

import "time"

// A ticker schedules the core's work that is never urgent. While there is nothing to write or repair, only
// trimming needs a tick. The ticker then slows to one tick in trimEvery, until the next turn that a tick did
// not cause.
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
