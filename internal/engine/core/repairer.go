package core

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// The repairer runs the planner when that may lead to a request.
type repairer struct {
	self    int
	link    func(member int) streams.LinkState
	planner *repair.Planner
	wake    time.Time // when the planner has asked to run again; zero if it has not
	due     bool      // the ticker has fired, or a request has ended
	wants   []protocol.Want
	views   []repair.View
}

func newRepairer(cfg Config) repairer {
	return repairer{self: cfg.Self, link: cfg.Link, planner: repair.New(cfg.Members), due: true, views: make([]repair.View, cfg.Members)}
}

func (r *repairer) plan(now time.Time, machine *protocol.Machine, logReaders []*logReader) (requests []repair.Request) {
	r.wants = slices.AppendSeq(r.wants[:0], machine.Wants())
	for i, want := range r.wants {
		if c := logReaders[want.Slot.Sender].spooling; c != nil && c.Slot == want.Slot && c.Digest == want.Digest {
			r.wants[i].Ciphertext = false // it is here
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

// urgent is false for the READYs that every slot lacks for a moment.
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

// Count adds an answer to Got, and reports whether the answer has anything for [Repaired].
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
