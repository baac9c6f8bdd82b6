package nodesim

import (
	"context"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// heal ends all faults except the lying, and checks that the group catches up and still works.
func (w *world) heal() error {
	for _, step := range []func() error{
		w.awaitFaults, w.stopLoad, w.awaitChangesDone, w.awaitQuiescence, w.probe, w.awaitQuiescence, w.checkProofs, w.awaitPruning,
		w.awaitQuiescence, // a liar may have sent more meanwhile, and the audit needs members that are level
	} {
		if err := step(); err != nil {
			return err
		}
	}
	for _, m := range w.running {
		w.auditor.Epochs(m.number, auditedEpochs(m.process.Load().node.Load()))
	}
	return nil
}

func (w *world) stopLoad() error {
	w.note("healing", w.running...)
	w.quiet.Store(true)
	close(w.quieted)
	return w.untilEach(func(m *member, _ *node.Status) string {
		if !m.process.Load().idle.Load() {
			return "has a call to publish that does not return"
		}
		return ""
	})
}

// awaitQuiescence waits until the correct members have delivered the same messages, and have read each
// other's logs to the end. It thus finds a stuck log even if the others have a quorum without it.
func (w *world) awaitQuiescence() error {
	return w.untilEach(func(m *member, s *node.Status) string {
		for _, other := range s.Members {
			if !w.everyone()[localgroup.Number(other.Name)].lies.Load() && (!other.Online || other.Lag > 0 || other.Ahead > 0) {
				return fmt.Sprintf("is not level with %s", other.Name)
			}
		}
		switch {
		case !s.Ready:
			return "is not ready"
		case s.Pending > 0:
			return "has messages that are not delivered"
		case slices.ContainsFunc(w.running, func(other *member) bool { return other.status != nil && other.status.Delivered > s.Delivered }):
			return "has delivered less than another member"
		case w.auditor.Next(m.number) > s.Delivered+1:
			return "has not delivered again what it showed before a power cut"
		case w.auditor.Next(m.number) <= s.Delivered && s.Oldest <= s.Delivered:
			return "has not shown all that it delivered"
		}
		return ""
	})
}

// probe makes every member publish once more.
func (w *world) probe() error {
	ctx, cancel := context.WithTimeout(w.ctx, stuckAfter)
	defer cancel()
	for _, m := range w.running {
		attempt, payloads := w.auditor.Attempt(m.number, 1, 0)
		seq, err := m.process.Load().node.Load().PublishBatch(ctx, payloads)
		if err != nil {
			return fmt.Errorf("stuck: %v cannot publish: %w", m, err)
		}
		attempt.Accepted(seq)
	}
	return nil
}

// awaitPruning waits until every history is back within its retain setting. It does nothing while a liar is a
// member, because a liar can prevent pruning.
func (w *world) awaitPruning() error {
	if len(w.running) < len(w.present) {
		return nil
	}
	return w.untilEach(func(m *member, s *node.Status) string {
		var kept int64
		if m.retain > 0 {
			for message, err := range m.process.Load().node.Load().Read(w.ctx, node.Query{}) {
				if err != nil { // pruning may overtake the reader, so this is tried again
					return fmt.Sprint("cannot read its history: ", err)
				}
				kept += int64(len(message.Data))
			}
		}
		if kept > m.retain+m.retain/32 || slices.ContainsFunc(s.Members, func(other node.MemberStatus) bool { return other.HeldBytes > 0 }) {
			return fmt.Sprintf("does not prune: it keeps %d bytes, with a retain of %d", kept, m.retain)
		}
		return ""
	})
}

func auditedEpochs(n *node.Node) (epochs []audit.Epoch) {
	for _, e := range n.Epochs() {
		epoch := audit.Epoch{FirstIndex: e.FirstIndex, Ordered: e.Order == keys.TotalOrder}
		for _, m := range e.Members {
			epoch.Members = append(epoch.Members, localgroup.Number(m.Name))
		}
		epochs = append(epochs, epoch)
	}
	return epochs
}
