// Package fair shares a node's capacity fairly among the senders, by deciding when each sender's next batch
// gets our ECHO. A sender can be at most one window ahead of its committed batches. So if enough members hold
// back their ECHOs, they set the sender's pace, whatever software it runs.
//
// Two limits apply to each sender: the operator's fixed member_rate, and a rate cap that adapts to
// congestion. The package only delays batches and never rejects one. It does no I/O, and callers pass the
// time.
package fair

import (
	"cmp"
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// A Reason says why a sender is held back. It is empty for one that is not.
type Reason string

// The reasons for holding a sender back.
const (
	OverRate  Reason = "member_rate"
	OverShare Reason = "fair_share"
	// Equivocation is reported instead of OverRate when the operator has set no rate, and the sender is
	// limited only because it has equivocated.
	Equivocation Reason = "equivocation"
)

// Shares keeps an account for each sender, and decides from those which slots may be echoed.
type Shares struct {
	rate    float64 // the operator's limit on bytes a second; zero if there is none
	rateCap rateCap
	senders []sender
}

type sender struct {
	admitted uint64               // the sender's last slot that we may ECHO
	waiting  [protocol.Window]int // ciphertext bytes that we hold for each later slot

	stored bucket // bytes on disk, drained at the operator's rate
	work   bucket // cost, drained at the rate cap

	equivocated, barred bool

	reason Reason
	heldAt time.Time // when the sender was last held back
}

// New returns accounts that start from each sender's last committed slot.
func New(committed []uint64, memberRate int64) *Shares {
	s := &Shares{rate: float64(memberRate), rateCap: newRateCap(len(committed)), senders: make([]sender, len(committed))}
	for i, number := range committed {
		s.senders[i].admitted = number
	}
	return s
}

// OnCiphertext records that we hold a ciphertext of the given size for a slot in the window. If repair
// replaces a ciphertext, both count, because both were written to disk.
func (s *Shares) OnCiphertext(now time.Time, slot protocol.Slot, size int) {
	if p := &s.senders[slot.Sender]; slot.Number > p.admitted {
		p.waiting[slot.Number%protocol.Window] += size
	} else {
		s.charge(now, slot.Sender, size)
	}
}

// Committed records that a slot has committed. A slot that committed without our ECHO is charged too. Otherwise a
// sender could exceed its limit: a slot needs the ECHOs of only some members, so the sender could have different
// members charge it for different slots.
func (s *Shares) Committed(now time.Time, slot protocol.Slot) {
	for s.senders[slot.Sender].admitted < slot.Number {
		s.admitNext(now, slot.Sender)
	}
}

// Equivocated records that a sender has shown two different batches for one slot. By doing that, a sender could
// get each member to charge it for only some of its batches, or to store batches that never commit. So from now
// on the sender is charged in full, without the cap on debt in bucket.add, and we read no INIT from it while it
// is over its rate (see Barred).
func (s *Shares) Equivocated(sender int) { s.senders[sender].equivocated = true }

// Barred reports whether we must read no INIT from a sender until Admit has been called again. Only a sender
// that has equivocated is ever barred.
func (s *Shares) Barred(sender int) bool { return s.senders[sender].barred }

// Wrote records how long a write of votes took, including any wait for a processor.
func (s *Shares) Wrote(took time.Duration) { s.rateCap.wrote(took) }

// Admit admits every waiting batch whose sender is within its limits. It returns when to call it again, or
// zero if no batch is waiting.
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

// admitDue admits as many of one sender's batches as its limits allow. If the sender must wait, it returns
// for how long and why.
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

// rateFor returns the limit on a sender's bytes a second. An equivocator is limited even if our operator has set
// no limit. The other members' limits cannot protect us, because the equivocator may send large batches to us and
// small ones to them.
func (s *Shares) rateFor(p *sender) float64 {
	if p.equivocated {
		return cmp.Or(s.rate, equivocatorRate)
	}
	return s.rate
}

// Admitted returns a sender's last slot that we may ECHO.
func (s *Shares) Admitted(sender int) uint64 { return s.senders[sender].admitted }

// HeldBack returns why a sender has been held back within the last second, or "" if it has not been.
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

// A bucket is a leaky bucket: a debt that drains at a given rate. A rate of zero means no limit. A sender may
// add more as long as its debt would drain within the burst time.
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

// add charges an amount to the bucket, but never raises the debt above one burst plus that amount. A debt that
// is already higher stays as it is. The cap is needed because a sender's batches can commit without our ECHO,
// such as when we are catching up, or when the other members have higher limits. If we charged all those
// batches in full, we could hold the sender back for hours.
func (b *bucket) add(now time.Time, rate float64, burst time.Duration, amount float64) {
	b.drain(now, rate)
	b.debt = max(b.debt, min(b.debt, rate*burst.Seconds())+amount)
}
