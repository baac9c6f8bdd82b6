package fair

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// A level is the one rate, in cost a second, to which all senders are held. It falls while
// several send and this member is congested, and rises otherwise.
//
// Congestion is judged by our own writes, which slow down when the disk or the processors
// have a queue. A peer has to make us work to cause that, whereas a late batch costs it
// nothing. And a group is only as slow as a quorum, so those that feel it can deny one.
type level struct {
	rate     float64 // zero if there is none
	reviewed time.Time
	users    []user
	ranked   []float64 // scratch

	binding bool // it has held someone back since the review

	calm    time.Duration // how long our writes take without a queue
	writing time.Duration // in all, since the review
	writes  int
}

type user struct {
	rate   float64 // fades over useMemory
	latest time.Time
}

func newLevel(members int) level { return level{users: make([]user, members), calm: time.Hour} }

func (u *user) rateAt(now time.Time) float64 {
	return u.rate * math.Exp(-now.Sub(u.latest).Seconds()/useMemory.Seconds())
}

func (l *level) use(now time.Time, sender int, cost float64) {
	u := &l.users[sender]
	u.rate, u.latest = u.rateAt(now)+cost/useMemory.Seconds(), now
}

func (l *level) wrote(took time.Duration) {
	l.calm, l.writing, l.writes = min(l.calm, took), l.writing+took, l.writes+1
}

// hold keeps a sender that only waits from looking idle.
func (l *level) hold(now time.Time, sender int) {
	l.use(now, sender, 0)
	l.binding = true
}

// congested judges the writes since the review. If they are slow though little is being
// sent, holding back cannot help, and that becomes the measure of calm.
func (l *level) congested(rates []float64) bool {
	if l.writes == 0 {
		return false
	}
	mean, total := l.writing/time.Duration(l.writes), 0.0
	for _, rate := range rates {
		total += rate
	}
	if total < littleLoad {
		l.calm += (mean/congestedFactor - min(l.calm, mean/congestedFactor)) / calmMemory
	}
	return mean > congestedFactor*l.calm+congestedMargin
}

func (l *level) review(now time.Time) {
	if now.Sub(l.reviewed) < reviewEvery {
		return
	}
	rates := l.rank(now)
	congested, binding := l.congested(rates), l.binding
	l.reviewed, l.writing, l.writes, l.binding = now, 0, 0, false
	switch {
	case len(rates) < 2:
		l.rate = 0
	case congested:
		l.rate = max(fall*min(cmp.Or(l.rate, rates[0]), rates[0]), l.floor(rates))
	case l.rate > 0:
		l.rate = max(rise*l.rate, l.floor(rates))
	}
	if !binding && len(rates) > 0 && l.rate > outgrown*max(rates[0], l.floor(rates)) {
		l.rate = 0
	}
}

// rank returns the rates of those that have sent lately, the highest first.
func (l *level) rank(now time.Time) []float64 {
	l.ranked = l.ranked[:0]
	for i := range l.users {
		if u := &l.users[i]; now.Sub(u.latest) < activeFor {
			l.ranked = append(l.ranked, u.rateAt(now))
		}
	}
	slices.Sort(l.ranked)
	slices.Reverse(l.ranked)
	return l.ranked
}

// floor lies above all but the f heaviest senders. So equals never hold each other back,
// and f bullies cannot raise it for one another.
func (l *level) floor(rates []float64) float64 {
	members := len(l.users)
	bullies := min(max((members-1)/3, 1), len(rates)-1)
	return max(leeway*rates[bullies], leastLevel/float64(members))
}
