package merge

import "time"

// A stake is what may be lost by going on without a member.
type stake int

const (
	forOrder stake = iota // the proof of one step
	forEnd                // the rest of the history
	stakes
)

// patience gives each member ten seconds in all, and not for each step, or a liar could
// spend nearly as much on every one. A member earns them back by listing batches in time.
type patience struct {
	spent   [][stakes]time.Duration // by member
	awaited []int
	since   time.Time
}

func newPatience(members int) patience {
	return patience{spent: make([][stakes]time.Duration, members)}
}

// await starts the members' clocks, and returns how long the last of them has left.
func (p *patience) await(members []int, s stake, now time.Time) (rest time.Duration) {
	for _, member := range members {
		rest = max(rest, Grace-p.spent[member][s])
	}
	if rest > 0 {
		p.awaited, p.since = members, now
	}
	return rest
}

// charge stops the clocks.
func (p *patience) charge(now time.Time) {
	for _, member := range p.awaited {
		for s := range stakes {
			p.spent[member][s] = min(p.spent[member][s]+now.Sub(p.since), Grace)
		}
	}
	p.awaited = nil
}

func (p *patience) credit(member int) {
	for s := range stakes {
		p.spent[member][s] = max(p.spent[member][s]-earned[s], 0)
	}
}
