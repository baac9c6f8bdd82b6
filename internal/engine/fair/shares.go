// Package fair decides when each sender's next batch gets our ECHO. A sender can be only
// a window ahead of its commits, so members that hold back enough ECHOs set its pace,
// whatever it runs.
//
// It has no I/O and is given the time. It only ever delays.
package fair

import (
	"cmp"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A Reason says why a sender is held back. It is empty for one that is not.
type Reason string

// The reasons.
const (
	OverRate  Reason = "member_rate"
	OverShare Reason = "fair_share"
	// Equivocation stands for OverRate where the operator has set no rate.
	Equivocation Reason = "equivocation"
)

// Shares has an account for each sender.
type Shares struct {
	rate    float64 // the operator's limit on bytes a second; zero if there is none
	rateCap rateCap
	senders []sender
}

type sender struct {
	admitted uint64               // its last slot that we may ECHO
	waiting  [protocol.Window]int // the bytes that we hold for the slots after that

	stored bucket // in bytes on disk, drained at the operator's rate
	work   bucket // in cost, drained at the level

	equivocated, barred bool

	reason Reason
	heldAt time.Time // when that last applied
}

// New starts from each sender's last committed slot.
func New(committed []uint64, memberRate int64) *Shares {
	s := &Shares{rate: float64(memberRate), rateCap: newRateCap(len(committed)), senders: make([]sender, len(committed))}
	for i, number := range committed {
		s.senders[i].admitted = number
	}
	return s
}

// OnCiphertext tells of a ciphertext that we hold for a slot in the window. If repair replaces
// one, both count, for both were written.
func (s *Shares) OnCiphertext(now time.Time, slot protocol.Slot, size int) {
	if p := &s.senders[slot.Sender]; slot.Number > p.admitted {
		p.waiting[slot.Number%protocol.Window] += size
	} else {
		s.charge(now, slot.Sender, size)
	}
}

// Committed tells of a slot that has committed. Those that did so without our ECHO count
// too, or a sender could draw on each member's patience in turn.
func (s *Shares) Committed(now time.Time, slot protocol.Slot) {
	for s.senders[slot.Sender].admitted < slot.Number {
		s.admitNext(now, slot.Sender)
	}
}

// Equivocated tells that a sender has shown two batches for one slot. That is how it could
// have each member pay for only some of its batches, or store some that never commit. So
// from now on none of its debt is forgiven, and while it has any it is barred.
func (s *Shares) Equivocated(sender int) { s.senders[sender].equivocated = true }

// Barred reports whether to take no INIT from a sender until Admit has been called again.
// That is only ever so for a faulty one.
func (s *Shares) Barred(sender int) bool { return s.senders[sender].barred }

// Wrote tells how long a write of votes took, with its wait for the processor.
func (s *Shares) Wrote(took time.Duration) { s.rateCap.wrote(took) }

// Admit lets through what is due. It returns when to call it again, or zero if nothing
// waits.
func (s *Shares) Admit(now time.Time) (again time.Time) {
	s.rateCap.review(now)
	for i := range s.senders {
		if wait, reason := s.admitDue(now, i); wait > 0 {
			if reason == OverRate && s.rate == 0 {
				reason = Equivocation
			}
			s.senders[i].reason, s.senders[i].heldAt = reason, now
			if at := now.Add(min(wait, reviewEvery)); again.IsZero() || at.Before(again) {
				again = at
			}
		}
	}
	return again
}

// admitDue returns how long the sender must wait, if it must.
func (s *Shares) admitDue(now time.Time, sender int) (time.Duration, Reason) {
	p := &s.senders[sender]
	if p.equivocated {
		wait := p.stored.wait(now, s.rateFor(p), rateBurst)
		if p.barred = wait > 0; p.barred {
			return wait, OverRate
		}
	}
	for p.waiting[(p.admitted+1)%protocol.Window] > 0 {
		forRate, forShare := p.stored.wait(now, s.rateFor(p), rateBurst), p.work.wait(now, s.rateCap.rate, shareBurst)
		switch {
		case forRate > 0:
			return max(forRate, forShare), OverRate
		case forShare > 0:
			s.rateCap.hold(now, sender)
			return forShare, OverShare
		}
		s.admitNext(now, sender)
	}
	return 0, ""
}

// rateFor limits an equivocator even if our operator has set no limit. Those of the other
// members cannot, as they see only its small batches.
func (s *Shares) rateFor(p *sender) float64 {
	if p.equivocated {
		return cmp.Or(s.rate, equivocatorRate)
	}
	return s.rate
}

// Admitted returns a sender's last slot that we may ECHO.
func (s *Shares) Admitted(sender int) uint64 { return s.senders[sender].admitted }

// HeldBack says why a sender has been held back just now.
func (s *Shares) HeldBack(now time.Time, sender int) Reason {
	if p := &s.senders[sender]; now.Sub(p.heldAt) < reasonLasts {
		return p.reason
	}
	return ""
}

func (s *Shares) admitNext(now time.Time, sender int) {
	p := &s.senders[sender]
	p.admitted++
	size := &p.waiting[p.admitted%protocol.Window]
	s.charge(now, sender, *size)
	*size = 0
}

func (s *Shares) charge(now time.Time, sender, size int) {
	p, cost := &s.senders[sender], float64(size+batchCost)
	if p.equivocated {
		p.stored.drain(now, s.rateFor(p))
		p.stored.debt += float64(size + recordBytes)
	} else {
		p.stored.add(now, s.rate, rateBurst, float64(size+recordBytes))
	}
	p.work.add(now, s.rateCap.rate, shareBurst, cost)
	s.rateCap.use(now, sender, cost)
}

// A bucket is a debt that drains at some rate, of which zero stands for no limit. More
// may be added while it would drain within the burst.
type bucket struct {
	debt float64
	at   time.Time
}

func (b *bucket) drain(now time.Time, rate float64) {
	b.debt, b.at = max(b.debt-rate*now.Sub(b.at).Seconds(), 0), now
	if rate == 0 {
		b.debt = 0
	}
}

func (b *bucket) wait(now time.Time, rate float64, burst time.Duration) time.Duration {
	b.drain(now, rate)
	if b.debt == 0 {
		return 0
	}
	return time.Duration(b.debt/rate*float64(time.Second)) - burst
}

// add never leaves more debt than if the amount had waited its turn. So a member that
// catches up, or whose limit the others do not share, is not left refusing for hours.
func (b *bucket) add(now time.Time, rate float64, burst time.Duration, amount float64) {
	b.drain(now, rate)
	b.debt = max(b.debt, min(b.debt, rate*burst.Seconds())+amount)
}
