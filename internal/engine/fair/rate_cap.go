package fair

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// A rateCap is the one rate, in cost a second, to which all senders are held. It falls while
// several send and this member is congested, and rises otherwise.
//
// Congestion is judged by our own writes, which slow down when the disk or the processors
// have a queue. A peer has to make us work to cause that, whereas a late batch costs it
// nothing. And a group is only as slow as a quorum, so those that feel it can deny one.
type rateCap struct {
	rate     float64 // zero if there is none
	reviewed time.Time
	usages   []usage
	ranked   []float64 // scratch

	limiting bool // it has held someone back since the review

	baseline time.Duration // how long our writes take without a queue
	writing  time.Duration // in all, since the review
	writes   int
}

type usage struct {
	rate   float64 // fades over usageDecay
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

// hold keeps a sender that only waits from looking idle.
func (l *rateCap) hold(now time.Time, sender int) {
	l.use(now, sender, 0)
	l.limiting = true
}

// congested judges the writes since the review. If they are slow though little is being
// sent, holding back cannot help, and that becomes the measure of calm.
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

// rank returns the rates of those that have sent lately, the highest first.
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

// floor lies above all but the f heaviest senders. So equals never hold each other back,
// and f bullies cannot raise it for one another.
func (l *rateCap) floor(rates []float64) float64 {
	members := len(l.usages)
	bullies := min(max((members-1)/3, 1), len(rates)-1)
	return max(headroom*rates[bullies], minCapTotal/float64(members))
}
