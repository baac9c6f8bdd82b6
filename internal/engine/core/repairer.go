package core

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A repairer connects the repair planner to the core. It runs the planner only when that could lead to a
// request.
type repairer struct {
	self    int
	link    func(member int) streams.LinkState
	planner *repair.Planner
	wake    time.Time // when the planner asked to be run again; zero if it did not
	due     bool      // run the planner now: the ticker has fired, or a request has ended
	wants   []protocol.Want
	views   []repair.View
}

func newRepairer(cfg Config) repairer {
	planner := repair.New(cfg.Members)
	planner.Impatient = cfg.Ordered
	return repairer{self: cfg.Self, link: cfg.Link, planner: planner, due: true, views: make([]repair.View, cfg.Members)}
}

func (r *repairer) plan(now time.Time, machine *protocol.Machine, logReaders []*logReader) (requests []repair.Request) {
	r.wants = slices.AppendSeq(r.wants[:0], machine.Wants())
	for i, want := range r.wants {
		if c := logReaders[want.Slot.Sender].spooling; c != nil && c.Slot == want.Slot && c.Digest == want.Digest {
			r.wants[i].Ciphertext = false // we have it, and it is being spooled
		}
	}
	if woken := !r.wake.IsZero() && !now.Before(r.wake); !woken && !r.due && !r.urgent(logReaders) {
		return nil
	}
	r.due = false
	for member := range r.views {
		progress := machine.Progress(member)
		view := repair.View{Paused: logReaders[member].paused(), Proposed: progress.Proposed, Committed: progress.Committed}
		if member != r.self {
			link := r.link(member)
			view.Online, view.Receiving, view.Received = link.Following, link.Receiving, link.Received
		}
		r.views[member] = view
	}
	requests, r.wake = r.planner.Plan(now, r.wants, r.views)
	return requests
}

// urgent reports whether the planner must run in this turn: a ciphertext is missing now or was missing at the
// last plan, or READYs are missing while a log is paused. Missing READYs are otherwise not urgent, because every
// slot lacks some for a moment.
func (r *repairer) urgent(logReaders []*logReader) bool {
	if r.planner.Fetching() || slices.ContainsFunc(r.wants, func(w protocol.Want) bool { return w.Ciphertext }) {
		return true
	}
	for member := range logReaders {
		if logReaders[member].paused() {
			return len(r.wants) > 0
		}
	}
	return false
}

func (r *repairer) onEnded(e RepairEnded) {
	r.planner.Ended(e.At, e.Request, e.Got)
	r.due = true
}

// Count adds an answer to e.Got. It reports whether the answer holds a ciphertext or a READY, and so should
// be passed to the core as [Repaired].
func (e *RepairEnded) Count(a streams.Answer) (useful bool) {
	e.Got.Answers++
	if a.Ciphertext != nil {
		e.Got.Ciphertexts++
		e.Got.Bytes += len(a.Ciphertext.Data)
	}
	return a.Ciphertext != nil || a.Ready != (protocol.Digest{})
}

func (c *Core) onRepaired(e Repaired) {
	if c.outcome != nil {
		return
	}
	if e.Ready != (protocol.Digest{}) {
		c.machine.RepairReady(e.Member, e.Slot, e.Ready)
	}
	if e.Ciphertext != nil && c.machine.RepairCiphertext(e.Slot, e.Ciphertext.Digest) {
		c.hold(e.Slot, *e.Ciphertext, nil)
		c.out.Repaired++
	}
}
