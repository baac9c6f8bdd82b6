package merge

import "time"

// A risk is what may be lost by going on without a member.
type risk int

const (
	riskUnproven risk = iota // the proof of one step
	riskEnd                  // the rest of the history
	numRisks
)

// waitBudget gives each member ten seconds in all, and not for each step, or a liar could
// spend nearly as much on every one. A member earns them back by listing batches in time.
type waitBudget struct {
	spent   [][numRisks]time.Duration // by member
	awaited []int
	since   time.Time
}

func newWaitBudget(members int) waitBudget {
	return waitBudget{spent: make([][numRisks]time.Duration, members)}
}

// await starts the members' clocks, and returns how long the last of them has left.
func (p *waitBudget) await(members []int, s risk, now time.Time) (rest time.Duration) {
	for _, member := range members {
		rest = max(rest, Grace-p.spent[member][s])
	}
	if rest > 0 {
		p.awaited, p.since = members, now
	}
	return rest
}

// charge stops the clocks.
func (p *waitBudget) charge(now time.Time) {
	for _, member := range p.awaited {
		for s := range numRisks {
			p.spent[member][s] = min(p.spent[member][s]+now.Sub(p.since), Grace)
		}
	}
	p.awaited = nil
}

func (p *waitBudget) credit(member int) {
	for s := range numRisks {
		p.spent[member][s] = max(p.spent[member][s]-refund[s], 0)
	}
}
