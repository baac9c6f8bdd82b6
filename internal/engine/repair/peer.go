package repair

import (
	"time"
)

// A peer is one member, as a sender whose log we wait for and as one to ask.
type peer struct {
	View

	graceSpent  time.Duration
	awaited     bool      // since the last plan, a fetch has been waiting for its log
	creditUntil time.Time // until when its bytes have paid for our waiting

	busy         bool
	cost         time.Duration // of its last answer; zero if it has never been asked
	costAt       time.Time     // when that was
	rate         float64       // bytes a second, which our link can therefore carry
	measured     time.Time     // when that was
	askedReadies time.Time
	lastReady    int // the place, among the slots that lack READYs, of the last one asked for
}

func (p *peer) observe(v View, then, now time.Time, perByte float64) {
	elapsed := now.Sub(then)
	if p.awaited {
		p.graceSpent += min(elapsed, longestGrace)
	}
	p.graceSpent = min(max(p.graceSpent-elapsed/graceShare, 0), longestGrace)
	p.awaited = false

	// A little time can be saved up, for the gaps that a loss causes on a full link.
	if v.Received > p.Received {
		p.creditUntil = later(p.creditUntil, then).Add(timeFor(v.Received-p.Received, perByte))
	}
	if limit := now.Add(min(timeFor(maxCreditBytes, perByte), maxCredit)); p.creditUntil.After(limit) {
		p.creditUntil = limit
	}
	p.View = v
}

func (p *peer) graceLeft() time.Duration {
	if left := longestGrace - p.graceSpent; left >= time.Millisecond {
		return left
	}
	return 0
}

// effectiveCost forgets a cost in time. Otherwise one bad moment of each correct peer would
// leave us for good with a faulty one that is just a little faster than that.
func (p *peer) effectiveCost(now time.Time) time.Duration {
	if now.Sub(p.costAt) > costExpiryFactor*p.cost {
		return 0
	}
	return p.cost
}

func (p *peer) failed(now time.Time, took time.Duration) {
	p.cost, p.costAt = min(2*max(p.cost, took, minTimeout), maxTimeout), now
}

func (p *peer) fetched(now time.Time, took time.Duration, got Outcome) {
	p.cost, p.costAt = max(took/time.Duration(got.Ciphertexts), 1), now
	if got.Bytes >= pieceBytes { // less than that measures the distance, and not the speed
		p.rate, p.measured = float64(got.Bytes)/took.Seconds(), now
	}
}

// probed never lowers a recent rate, since a probe is too small to fill a long link.
func (p *peer) probed(now time.Time, took time.Duration) {
	p.cost, p.costAt = took, now
	if rate := probeBytes / took.Seconds(); rate > p.rate || now.Sub(p.measured) >= rateExpiry {
		p.rate, p.measured = rate, now
	}
}

func timeFor(bytes uint64, perByte float64) time.Duration {
	return time.Duration(min(float64(bytes)*perByte, 1e6) * float64(time.Second))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
