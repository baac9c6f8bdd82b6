package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/fair"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A View is the group as this member sees it.
type View struct {
	Starting     bool // too few peers have shown yet that we are no stale copy; set by the driver
	BlockedVotes int
	Members      []MemberView
	Unheard      []int // if the epoch is closing, the members whose STOP, or PROPOSE in the open block, has not arrived
}

// A MemberView is one member in a View. In the view of ourselves, only HeldBack is set.
type MemberView struct {
	streams.LinkState
	Lag   uint64 // batches committed here that the member has not ACKed
	Ahead uint64 // frames that the member says it has sent, and we have not read
	// HeldBytes is how far the history is over the setting retain, if this member keeps us from pruning because
	// it may still need the oldest batch. Otherwise it is zero.
	HeldBytes int64
	HeldBack  fair.Reason
}

// Pruning describes the history that the store would remove next.
type Pruning struct {
	Excess   int64 // bytes of history over the setting retain
	Oldest   protocol.Slot
	MustPass uint64 // the position in our log that all peers must reach before Oldest can be pruned
	Floor    uint64 // the position up to which our log is already removed
}

// View returns the present state of the group. It does not change the core.
func (c *Core) View(now time.Time, p Pruning) View {
	v := View{BlockedVotes: c.machine.Stats().BlockedVotes, Unheard: c.agreer.Awaited(), Members: make([]MemberView, c.cfg.Members)}
	for member := range v.Members {
		m := &v.Members[member]
		if m.HeldBack = c.admission.HeldBack(now, member); member == c.cfg.Self {
			continue
		}
		m.LinkState = c.cfg.Link(member)
		m.Ahead = m.End - min(c.machine.Progress(member).Position, m.End)
		for sender := range v.Members {
			committed := c.machine.Progress(sender).Committed
			m.Lag += committed - min(c.machine.Acked(member, sender), committed)
		}
		if c.machine.Acked(member, p.Oldest.Sender) < p.Oldest.Number || max(m.Passed, p.Floor) < p.MustPass {
			m.HeldBytes = p.Excess
		}
	}
	return v
}
