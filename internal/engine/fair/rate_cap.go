package fair

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// A rateCap limits how much work each sender may cause in a second. The limit is the same for all senders. Work
// is measured as cost: a batch's cost is its size in bytes plus batchCost. The cap falls while several members
// are sending and this node is congested. Otherwise it rises.
//
// Congestion is judged by the duration of our own writes, which slow down when there is a queue for the disk or
// the processors. We do not judge by how long batches take to arrive or commit, because a faulty peer could delay
// a batch at no cost, whereas it can slow our writes only by making us do real work. Nor do we need the other
// members' measurements. The group is slow only if more than f members are congested, so that the others are no
// quorum. The congested members are then enough to hold a sender back, by each delaying its own ECHOs.
type rateCap struct {
	rate     float64 // the cap; zero if there is none
	reviewed time.Time
	usages   []usage
	ranked   []float64 // scratch

	limiting bool // a sender has been held back since the last review

	baseline time.Duration // how long our writes take when nothing is queued
	writing  time.Duration // total duration of the writes since the last review
	writes   int
}

type usage struct {
	rate   float64 // cost a second, as a moving average that decays over usageDecay
	latest time.Time
}

func newRateCap(members int) rateCap {
	return rateCap{usages: make([]usage, members), baseline: time.Hour}
}

func (u *usage) rateAt(now time.Time) float64 {
	return u.rate * math.Exp(-now.Sub(u.latest).Seconds()/usageDecay.Seconds())
}

func (l *rateCap) use(now time.Time, sender int, cost float64) {
	u := &l.usages[sender]
	u.rate, u.latest = u.rateAt(now)+cost/usageDecay.Seconds(), now
}

func (l *rateCap) wrote(took time.Duration) {
	l.baseline, l.writing, l.writes = min(l.baseline, took), l.writing+took, l.writes+1
}

// hold records that the cap is holding a sender back. The sender still counts as active, although none of its
// batches is getting through.
func (l *rateCap) hold(now time.Time, sender int) {
	l.use(now, sender, 0)
	l.limiting = true
}

// congested reports whether the writes since the last review were slow. If writes are slow although little is
// being sent, holding senders back cannot help, so congested raises l.baseline until such writes count as normal.
func (l *rateCap) congested(rates []float64) bool {
	if l.writes == 0 {
		return false
	}
	mean, total := l.writing/time.Duration(l.writes), 0.0
	for _, rate := range rates {
		total += rate
	}
	if total < lightLoad {
		l.baseline += (mean/congestedFactor - min(l.baseline, mean/congestedFactor)) / baselineReviews
	}
	return mean > congestedFactor*l.baseline+congestedMargin
}

func (l *rateCap) review(now time.Time) {
	if now.Sub(l.reviewed) < reviewEvery {
		return
	}
	rates := l.rank(now)
	congested, limiting := l.congested(rates), l.limiting
	l.reviewed, l.writing, l.writes, l.limiting = now, 0, 0, false
	switch {
	case len(rates) < 2:
		l.rate = 0
	case congested:
		l.rate = max(fall*min(cmp.Or(l.rate, rates[0]), rates[0]), l.floor(rates))
	case l.rate > 0:
		l.rate = max(rise*l.rate, l.floor(rates))
	}
	if !limiting && len(rates) > 0 && l.rate > liftFactor*max(rates[0], l.floor(rates)) {
		l.rate = 0
	}
}

// rank returns the rates of the senders that have been active lately, highest first.
func (l *rateCap) rank(now time.Time) []float64 {
	l.ranked = l.ranked[:0]
	for i := range l.usages {
		if u := &l.usages[i]; now.Sub(u.latest) < activeFor {
			l.ranked = append(l.ranked, u.rateAt(now))
		}
	}
	slices.Sort(l.ranked)
	slices.Reverse(l.ranked)
	return l.ranked
}

// floor returns the lowest value that the cap may take. The rates must be sorted, highest first. The floor is a
// little above the rate of the heaviest sender that remains once the f heaviest are left out. So the cap never
// holds back senders that all have the same rate, and f flooding senders cannot raise the floor by sending more.
func (l *rateCap) floor(rates []float64) float64 {
	members := len(l.usages)
	bullies := min(max((members-1)/3, 1), len(rates)-1)
	return max(headroom*rates[bullies], minCapTotal/float64(members))
}
