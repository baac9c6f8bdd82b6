package repair

import (
	"time"
)

// A peer is the planner's record of one member: both as a sender whose log we wait for, and as a source that
// we can ask.
type peer struct {
	View

	graceSpent  time.Duration
	awaited     bool      // a fetch has been waiting for its log since the last plan
	creditUntil time.Time // we wait for it until then; each byte that it sends moves this later
	lastByte    time.Time // when we last saw that it had sent more

	busy         bool
	cost         time.Duration // how long its last answer took; zero if it was never asked
	costAt       time.Time     // when cost was set
	rate         float64       // bytes a second that we got from it; our link is at least that fast
	measured     time.Time     // when rate was set
	askedReadies time.Time
	lastReady    int // index, among the slots that lack READYs, of the last one asked about
}

func (p *peer) observe(v View, then, now time.Time, perByte float64) {
	elapsed := now.Sub(then)
	if p.awaited {
		p.graceSpent += min(elapsed, longestGrace)
	}
	p.graceSpent = min(max(p.graceSpent-elapsed/graceShare, 0), longestGrace)
	p.awaited = false

	// Each byte that we receive from the peer makes us wait a little longer for it. The peer can save up a
	// limited amount of that time, to cover the gaps that packet loss causes on a full link.
	if v.Received > p.Received {
		p.lastByte = now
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

// effectiveCost returns the peer's cost, which is how long its last answer took, or zero once that measurement
// has expired. We ask the peer with the lowest cost first. If costs never expired, one slow answer from each
// correct peer would leave us asking a faulty peer for ever, as long as it was slightly faster than those
// answers.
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
	if got.Bytes >= pieceBytes { // a smaller answer measures latency, not bandwidth
		p.rate, p.measured = float64(got.Bytes)/took.Seconds(), now
	}
}

// probed records the result of a probe. It never lowers a recent rate, because a probe is small: on a link with a
// long round trip, it shows far less than the link's real speed.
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
