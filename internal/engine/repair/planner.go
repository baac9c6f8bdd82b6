// Package repair decides when to ask for a ciphertext or READY that a slot is missing, and which peer to ask.
// It has no I/O, goroutine or clock: callers pass the time.
//
// Asking too soon wastes a slow link on a second copy of data that is already on its way. Waiting for a fixed
// time lets a faulty member set the pace, because it can always send just before the timeout. So no timeout
// is fixed:
//
//   - A sender's log may keep us waiting for a small fraction of all time, called its grace. That covers
//     the jitter of correct members. Once the grace is used up, missing data is fetched at once.
//   - A peer that we have asked gets a few times as long as the fastest peer takes.
//   - The sender and the peer that we have asked get more time only while they keep sending us bytes, at a
//     reasonable fraction of the speed that our link has been seen to reach.
package repair

import (
	"maps"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A View is what the caller knows about one member at the time of a plan.
type View struct {
	Online    bool   // the member can be asked; never true for ourselves
	Paused    bool   // its log is paused, because of the window
	Receiving bool   // it is in the middle of sending us something
	Received  uint64 // bytes received from it so far
	Proposed  uint64 // the highest slot of its INITs that we have read
	Committed uint64 // its last slot that we have committed
}

// A Request is a list of queries for one peer. That peer gets no other request until [Planner.Ended] has been
// called for this one.
type Request struct {
	Member  int
	Queries []wire.Query

	began time.Time
	probe bool
}

// An Outcome counts what a request brought.
type Outcome struct {
	Answers     int // of any kind
	Ciphertexts int
	Bytes       int // in those ciphertexts
}

// A Planner keeps track of what is missing, and of how well each peer has answered.
type Planner struct {
	// Impatient makes the planner stop waiting for a sender that has fallen silent, even if that sender has earned more
	// time. It is for an ordered epoch, in which one missing ciphertext can hold up the messages of all senders. The
	// price is a second copy if the silence was only packet loss.
	Impatient bool

	peers             []peer
	fetches           map[protocol.Slot]*fetch    // missing ciphertexts; at most one for each slot in the window
	lacksReadiesSince map[protocol.Slot]time.Time // when each slot was first seen to lack READYs

	planned time.Time
	// When our link's speed was last tested, by a probe or a large fetch, and with how many bytes.
	tested    time.Time
	testBytes uint64
	// trialFetch means that a probe was so fast that our link may be much faster than we have measured. One
	// ciphertext is then fetched to find out.
	trialFetch bool
	// Until spareBandwidthUntil, we fetch a ciphertext as soon as the sender's grace is used up, even if the
	// sender is still sending it. This is set after a fetch was so quick that a second copy costs little.
	spareBandwidthUntil time.Time
}

// New returns a planner for a group of that size.
func New(members int) *Planner {
	return &Planner{
		peers:             make([]peer, members),
		fetches:           map[protocol.Slot]*fetch{},
		lacksReadiesSince: map[protocol.Slot]time.Time{},
	}
}

// Fetching reports whether a ciphertext was missing at the last plan. If so, the caller must call Plan as
// soon as the ciphertext arrives. Otherwise the time until the next plan counts against the sender's grace.
func (p *Planner) Fetching() bool { return len(p.fetches) > 0 }

// Plan takes everything that is missing now, and returns the requests to send. If wake is not zero, the
// caller should call Plan again by then.
func (p *Planner) Plan(now time.Time, wants []protocol.Want, views []View) (requests []Request, wake time.Time) {
	r := round{Planner: p, now: now, queries: make([][]wire.Query, len(p.peers))}
	r.observe(views)
	r.planCiphertexts(wants)
	r.planReadies(wants)
	for member, queries := range r.queries {
		if len(queries) > 0 {
			requests = append(requests, r.request(member, queries))
		}
	}
	if probe, ok := r.planProbe(); ok {
		requests = append(requests, probe)
	}
	return requests, r.wake
}

// Ended records the end of a request. The peer can then be asked again, and its cost reflects how well it
// answered.
func (p *Planner) Ended(now time.Time, r Request, got Outcome) {
	peer, took := &p.peers[r.Member], max(now.Sub(r.began), time.Microsecond)
	peer.busy = false
	asked := 0
	for _, q := range r.Queries {
		if q.Ciphertext == (protocol.Digest{}) {
			continue
		}
		asked++
		if f := p.fetches[q.Slot]; f != nil && f.answer.source == peer {
			f.answer = wait{}
		}
	}
	switch {
	case got.Answers < len(r.Queries) || got.Ciphertexts < asked:
		peer.failed(now, took)
		return
	case asked > 0:
		peer.fetched(now, took, got)
	case r.probe:
		peer.probed(now, took)
		p.trialFetch = took < fastProbe
	}
	if got.Bytes >= pieceBytes {
		p.tested, p.testBytes, p.spareBandwidthUntil = now, uint64(got.Bytes), time.Time{}
		if peer.cost < cheapCopy {
			p.spareBandwidthUntil = now.Add(rateExpiry)
		}
	}
}

// A round holds the working state of one call to Plan.
type round struct {
	*Planner
	now     time.Time
	wake    time.Time
	queries [][]wire.Query // by member

	rate         float64       // the highest speed that our link is known to reach, in bytes a second
	measured     int           // how many peers have a recent measurement of speed
	perByte      float64       // seconds of waiting that each received byte earns
	timeout      time.Duration // for a peer that has been asked
	pieceTime    time.Duration // how long pieceBytes may take, if they come as slowly as the fastest peer's last answer
	slowTransfer bool          // some fetch is waiting only because bytes are still arriving
}

func (r *round) observe(views []View) {
	receiving, fastest := 0, maxTimeout
	r.rate = slowestRate
	for i := range r.peers {
		peer := &r.peers[i]
		if views[i].Receiving {
			receiving++
		}
		if r.now.Sub(peer.measured) < rateExpiry {
			r.rate, r.measured = max(r.rate, peer.rate), r.measured+1
		}
		if views[i].Online && peer.cost > 0 {
			fastest = min(fastest, peer.cost)
		}
	}
	r.perByte = slack * float64(max(receiving, 1)) / r.rate
	r.pieceTime = fastest * pieceBytes / probeBytes
	r.timeout = min(max(slack*fastest, minTimeout), maxTimeout)
	for i := range r.peers {
		r.peers[i].observe(views[i], r.planned, r.now, r.perByte)
	}
	r.planned = r.now
}

func (r *round) hasSpareBandwidth() bool { return r.now.Before(r.spareBandwidthUntil) }

func (r *round) wakeAt(t time.Time) {
	if r.wake.IsZero() || t.Before(r.wake) {
		r.wake = t
	}
}

func (r *round) free(member int) bool {
	return r.peers[member].Online && !r.peers[member].busy && len(r.queries[member]) < wire.MaxQueries
}

func (r *round) request(member int, queries []wire.Query) Request {
	r.peers[member].busy = true
	return Request{Member: member, Queries: queries, began: r.now}
}

// keepOnly deletes the slots that are no longer wanted.
func keepOnly[V *fetch | time.Time](known map[protocol.Slot]V, wanted map[protocol.Slot]bool) {
	maps.DeleteFunc(known, func(s protocol.Slot, _ V) bool { return !wanted[s] })
}
