package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/fair"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A View is the group as this member sees it.
type View struct {
	Starting     bool // too few members have shaken hands; the driver sets it
	BlockedVotes int
	Members      []MemberView
	Unheard      []int // whose STOP is awaited, if the epoch is closing
}

// A MemberView has only HeldBack for ourselves.
type MemberView struct {
	streams.LinkState
	Lag       uint64 // batches committed here that it has not ACKed
	Ahead     uint64 // frames that it says it has sent, and we have not read
	HeldBytes int64  // history over retain that is kept because it lacks the oldest
	HeldBack  fair.Reason
}

// Pruning says what the store would remove next.
type Pruning struct {
	Excess   int64 // bytes of history over retain
	Oldest   protocol.Slot
	MustPass uint64 // how much of our log all must have before that batch goes
	Floor    uint64 // how much of our log is removed already
}

// View changes nothing.
func (c *Core) View(now time.Time, p Pruning) View {
	v := View{BlockedVotes: c.machine.Stats().BlockedVotes, Unheard: c.closing.Awaited(), Members: make([]MemberView, c.cfg.Members)}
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
