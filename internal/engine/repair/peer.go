package repair

import (
	"time"
)

// A peer is one member, as a sender whose log we wait for and as one to ask.
type peer struct {
	View

	graceSpent time.Duration
	awaited    bool      // since the last plan, a fetch has been waiting for its log
	earned     time.Time // until when its bytes have paid for our waiting

	busy         bool
	cost         time.Duration // of its last answer; zero if it has never been asked
	rate         float64       // bytes a second, which our link can therefore carry
	measured     time.Time     // when that was
	askedReadies time.Time
}

func (p *peer) observe(v View, then, now time.Time, perByte float64) {
	elapsed := now.Sub(then)
	if p.awaited {
		p.graceSpent += min(elapsed, longestGrace)
	}
	p.graceSpent = min(max(p.graceSpent-elapsed/graceShare, 0), longestGrace)
	p.awaited = false

	// Time cannot be saved up: a burst pays for one piece ahead, and no more.
	if v.Received > p.Received {
		p.earned = later(p.earned, then).Add(timeFor(v.Received-p.Received, perByte))
	}
	if limit := now.Add(timeFor(piece, perByte)); p.earned.After(limit) {
		p.earned = limit
	}
	p.View = v
}

func (p *peer) graceLeft() time.Duration {
	if left := longestGrace - p.graceSpent; left >= time.Millisecond {
		return left
	}
	return 0
}

func (p *peer) failed(took time.Duration) {
	p.cost = min(2*max(p.cost, took, leastPatience), longestPatience)
}

func (p *peer) fetched(now time.Time, took time.Duration, got Outcome) {
	p.cost = max(took/time.Duration(got.Ciphertexts), 1)
	if got.Bytes >= piece { // less than that measures the distance, and not the speed
		p.rate, p.measured = float64(got.Bytes)/took.Seconds(), now
	}
}

// probed never lowers a recent rate, since a probe is too small to fill a long link.
func (p *peer) probed(now time.Time, took time.Duration) {
	p.cost = took
	if rate := probeBytes / took.Seconds(); rate > p.rate || now.Sub(p.measured) >= rateLife {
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
