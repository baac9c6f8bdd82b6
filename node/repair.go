package node

import (
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/repair"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// The repairer runs the planner for the loop.
type repairer struct {
	planner *repair.Planner
	timer   *time.Timer // for the planner's next wake
	due     bool        // a timer has fired, or a request has ended
	wants   []protocol.Want
	views   []repair.View
}

func newRepairer(members int) repairer {
	return repairer{planner: repair.New(members), timer: time.NewTimer(0), views: make([]repair.View, members)}
}

func (l *loop) planRepair() {
	r := &l.repair
	r.wants = slices.AppendSeq(r.wants[:0], l.machine.Wants())
	// Every slot lacks READYs for a moment, which is not worth a plan of its own.
	urgent := r.planner.Fetching() || len(r.wants) > 0 && l.anyLogPaused() ||
		slices.ContainsFunc(r.wants, func(w protocol.Want) bool { return w.Ciphertext })
	if !urgent && !r.due {
		return
	}
	r.due = false
	for member := range r.views {
		if member == l.self {
			continue
		}
		link, progress := l.mesh.Link(member), l.machine.Progress(member)
		r.views[member] = repair.View{
			Online: link.Following, Receiving: link.Receiving, Received: link.Received,
			Paused: l.intakes[member].paused(), Proposed: progress.Proposed, Committed: progress.Committed,
		}
	}
	requests, wake := r.planner.Plan(time.Now(), r.wants, r.views)
	for _, request := range requests {
		l.spawn(func() error { return l.request(request) })
	}
	r.timer.Stop()
	if !wake.IsZero() {
		r.timer.Reset(time.Until(wake))
	}
}

// request runs off the loop. It takes in one answer before it reads the next.
func (l *loop) request(request repair.Request) error {
	var got repair.Outcome
	err := l.mesh.Repair(l.ctx, request.Member, request.Queries, func(a streams.Answer) error {
		got.Answers++
		if a.Ciphertext != nil {
			got.Ciphertexts++
			got.Bytes += len(a.Ciphertext.Data)
		} else if a.Ready == (protocol.Digest{}) {
			return nil
		}
		return l.ask(l.ctx, l.inputs, func() { l.onAnswer(request.Member, a) })
	})
	if err != nil && l.ctx.Err() == nil {
		log.Debugw("repair failed", "member", l.group.Member(request.Member).Name, "cause", err)
	}
	ended := time.Now()
	return l.post(l.ctx, l.calls, func() error {
		l.repair.planner.Ended(ended, request, got)
		l.repair.due = true
		return nil
	})
}

func (l *loop) onAnswer(member int, a streams.Answer) {
	if a.Ready != (protocol.Digest{}) {
		l.machine.RepairReady(member, a.Slot, a.Ready)
	}
	if a.Ciphertext != nil && l.machine.RepairCiphertext(a.Slot, a.Ciphertext.Digest) {
		l.hold(a.Slot, *a.Ciphertext)
		l.metrics.repaired.Inc()
	}
}
