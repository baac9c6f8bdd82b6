// Package repair decides when to ask whom for what a slot lacks. It has no I/O,
// goroutine or clock: the time is an argument.
//
// Asking too soon wastes a slow link on a second copy. Waiting lets a faulty member
// set the pace, as it can always be just in time. So nobody is given a fixed time:
//
//   - A sender's log has a small share of all time as grace, for the jitter of
//     correct members. Once that is spent, what it lacks is fetched at once.
//   - A peer that was asked has a few times what the fastest peer takes.
//   - Either earns more time only by bringing bytes, at a fair part of the speed at
//     which our link has been seen to carry them.
package repair

import (
	"maps"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/protocol"
)

// A View is what the caller knows of one member when it plans.
type View struct {
	Online    bool   // it can be asked; never true for ourselves
	Paused    bool   // the window has paused its log
	Receiving bool   // it is in the middle of sending us something
	Received  uint64 // bytes from it so far
	Proposed  uint64 // its highest INIT that we have read
	Committed uint64 // its slots that we have committed
}

// A Request goes to one peer, which gets no other until Ended has been called.
type Request struct {
	Member  int
	Queries []wire.Query

	began time.Time
	probe bool
}

// An Outcome is what came of a request.
type Outcome struct {
	Answers     int // of any kind
	Ciphertexts int
	Bytes       int // in those ciphertexts
}

// A Planner follows what is lacking, and how each peer has served.
type Planner struct {
	peers             []peer
	fetches           map[protocol.Slot]*fetch    // of ciphertexts; at most one for each slot in the window
	lacksReadiesSince map[protocol.Slot]time.Time // since when each has lacked READYs

	planned time.Time
	// The last test of our link, which was a probe or a large fetch, and its size.
	tested    time.Time
	testBytes uint64
	// trialFetch means that a probe was so fast that our link may be far faster than we know.
	// One ciphertext is then fetched to find out.
	trialFetch bool
	// Until spareBandwidthUntil, second copies have proved so cheap that no log is waited for.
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

// Fetching reports whether the last plan lacked a ciphertext. Plan must then be
// called as soon as that is over, or the time until it is counts against the sender.
func (p *Planner) Fetching() bool { return len(p.fetches) > 0 }

// Plan takes all that is wanted now, and returns the requests to make. Unless
// something happens sooner it should be called again at wake, if that is not zero.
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

// Ended frees the peer that a request went to, and learns from how it served.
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

// A round is one plan in the making.
type round struct {
	*Planner
	now     time.Time
	wake    time.Time
	queries [][]wire.Query // by member

	rate         float64       // the best that our link is known to carry
	measured     int           // peers that this is known from
	perByte      float64       // seconds that a byte earns
	timeout      time.Duration // with a peer that has been asked
	slowTransfer bool          // a fetch waits only because bytes are coming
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

// keepOnly forgets the slots that are not wanted any more.
func keepOnly[V *fetch | time.Time](known map[protocol.Slot]V, wanted map[protocol.Slot]bool) {
	maps.DeleteFunc(known, func(s protocol.Slot, _ V) bool { return !wanted[s] })
}
