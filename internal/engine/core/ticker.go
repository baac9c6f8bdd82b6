package core

import "time"

// A ticker paces what is never urgent. With nothing to write or repair, only trimming needs
// a tick, so the ticker rests: it slows to trimEvery until the next turn without a tick.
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
