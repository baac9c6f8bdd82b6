package engine

import (
	"context"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// The repairer runs the planner, on the loop's goroutine.
type repairer struct {
	asker   asker
	spawn   func(func(context.Context) error)
	planner *repair.Planner
	timer   *time.Timer // for the planner's next wake
	due     bool        // a timer has fired, or a request has ended
	wants   []protocol.Want
	views   []repair.View
}

func newRepairer(group *keys.Group, mesh *streams.Mesh, mail mailbox, spawn func(func(context.Context) error), repaired prometheus.Counter) *repairer {
	return &repairer{
		asker: asker{group: group, mesh: mesh, mail: mail, repaired: repaired}, spawn: spawn,
		planner: repair.New(group.Size()), timer: time.NewTimer(0), views: make([]repair.View, group.Size()),
	}
}

func (r *repairer) plan(machine *protocol.Machine, intakes []intake, self int) {
	r.wants = slices.AppendSeq(r.wants[:0], machine.Wants())
	for i, want := range r.wants {
		if c := intakes[want.Slot.Sender].spooling; c != nil && c.Slot == want.Slot && c.Digest == want.Digest {
			r.wants[i].Ciphertext = false // it is here
		}
	}
	if !r.due && !r.urgent(intakes) {
		return
	}
	r.due = false
	for member := range r.views {
		progress := machine.Progress(member)
		view := repair.View{Paused: intakes[member].paused(), Proposed: progress.Proposed, Committed: progress.Committed}
		if member != self {
			link := r.asker.mesh.Link(member)
			view.Online, view.Receiving, view.Received = link.Following, link.Receiving, link.Received
		}
		r.views[member] = view
	}
	requests, wake := r.planner.Plan(time.Now(), r.wants, r.views)
	for _, request := range requests {
		r.spawn(func(ctx context.Context) error { return r.asker.ask(ctx, request) })
	}
	r.timer.Stop()
	if !wake.IsZero() {
		r.timer.Reset(time.Until(wake))
	}
}

// urgent is false for the READYs that every slot lacks for a moment.
func (r *repairer) urgent(intakes []intake) bool {
	if r.planner.Fetching() || slices.ContainsFunc(r.wants, func(w protocol.Want) bool { return w.Ciphertext }) {
		return true
	}
	for member := range intakes {
		if intakes[member].paused() {
			return len(r.wants) > 0
		}
	}
	return false
}

// An asker makes each request on a goroutine of its own.
type asker struct {
	group    *keys.Group
	mesh     *streams.Mesh
	mail     mailbox
	repaired prometheus.Counter
}

// ask has the loop take in one answer before it reads the next.
func (a asker) ask(ctx context.Context, request repair.Request) error {
	began, got := time.Now(), repair.Outcome{}
	err := a.mesh.Repair(ctx, request.Member, request.Queries, func(answer streams.Answer) error {
		got.Answers++
		if answer.Ciphertext != nil {
			got.Ciphertexts++
			got.Bytes += len(answer.Ciphertext.Data)
		} else if answer.Ready == (protocol.Digest{}) {
			return nil
		}
		return a.mail.inputs.ask(ctx, func(l *loop) {
			if l.takeAnswer(request.Member, answer) {
				a.repaired.Inc()
			}
		})
	})
	ended := time.Now()
	log.Debugw("repair request ended", "member", a.group.Member(request.Member).Name,
		"queries", len(request.Queries), "ciphertexts", got.Ciphertexts, "took", ended.Sub(began), "cause", err)
	return a.mail.calls.post(ctx, func(l *loop) error {
		l.repairer.planner.Ended(ended, request, got)
		l.repairer.due = true
		return nil
	})
}

// takeAnswer reports whether the answer brought a ciphertext that was lacking.
func (l *loop) takeAnswer(member int, a streams.Answer) bool {
	if l.finished() {
		return false
	}
	if a.Ready != (protocol.Digest{}) {
		l.machine.RepairReady(member, a.Slot, a.Ready)
	}
	if a.Ciphertext == nil || !l.machine.RepairCiphertext(a.Slot, a.Ciphertext.Digest) {
		return false
	}
	l.hold(a.Slot, *a.Ciphertext, nil)
	return true
}
