package merge

import "time"

// A risk is what may be lost by going on without a member's answer.
type risk int

const (
	riskUnproven risk = iota // one step is unproven
	riskEnd                  // the rest of the history is lost
	numRisks
)

// A waitBudget limits how long the merger waits for each member. A member gets Grace in total, and not for
// each step, or a faulty member could delay every step by nearly that long. A member earns time back for each
// batch that it lists before the batch is placed.
type waitBudget struct {
	spent   [][numRisks]time.Duration // by member
	awaited []int
	since   time.Time
}

func newWaitBudget(members int) waitBudget {
	return waitBudget{spent: make([][numRisks]time.Duration, members)}
}

// await starts charging the members for waiting. It returns the longest time that any of them has left.
func (p *waitBudget) await(members []int, s risk, now time.Time) (rest time.Duration) {
	for _, member := range members {
		rest = max(rest, Grace-p.spent[member][s])
	}
	if rest > 0 {
		p.awaited, p.since = members, now
	}
	return rest
}

// charge charges the awaited members for the time since await, and stops charging them.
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
