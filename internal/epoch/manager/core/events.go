package core

import (
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/keys"
)

// An Event is one of the types below.
type Event interface{ event() }

type (
	// Wake says that time has passed, or that the [Node]'s answers may have changed. For example, an engine has
	// found that the store is no stale copy, or has finished its epoch, or the copying has ended.
	Wake struct{}

	// Heard brings a peer's notice, whose signatures have been checked.
	Heard struct {
		From   peer.ID
		Notice change.Notice
	}
	// Lost says that a peer's notices no longer reach us.
	Lost struct{ Peer peer.ID }

	// Approve says that the operator approves a successor.
	Approve struct{ Successor *keys.Group }
	// Withdraw says that the operator withdraws any approval.
	Withdraw struct{}

	// CeremonyReport says whether members of the running ceremony have signed different keys.
	CeremonyReport struct{ TwoKeys bool }
	// CeremonyDone brings the result of a ceremony, which may have been stopped since.
	CeremonyDone struct {
		Successor   keys.GroupID
		Certificate *keys.Certificate
	}
	// CeremonyFailed says that a ceremony has failed in a way that a retry would not fix.
	CeremonyFailed struct {
		Successor keys.GroupID
		Err       error
	}
)

func (Wake) event()           {}
func (Heard) event()          {}
func (Lost) event()           {}
func (Approve) event()        {}
func (Withdraw) event()       {}
func (CeremonyReport) event() {}
func (CeremonyDone) event()   {}
func (CeremonyFailed) event() {}

// Handle takes an event. Call it only after Next has returned nil. It may be called several times in a row
// before the next call of Next.
//
// An error means that an [Approve] or a [Withdraw] is refused, and the core stays usable. If such an event is
// not refused, its result is on disk once Next has returned nil again.
func (c *Core) Handle(now time.Time, event Event) (refusal error) {
	c.due = true
	switch e := event.(type) {
	case Heard:
		c.machine.Hear(e.From, e.Notice)
	case Lost:
		c.machine.Lose(now, e.Peer)
	case Approve:
		return c.approve(now, e.Successor)
	case Withdraw:
		return c.machine.Withdraw()
	case CeremonyReport:
		c.ceremony.twoKeys = e.TwoKeys
	case CeremonyDone:
		c.machine.Certify(e.Successor, e.Certificate)
	case CeremonyFailed:
		c.failCeremony(e.Successor, e.Err)
	}
	return nil
}

func (c *Core) approve(now time.Time, successor *keys.Group) error {
	known := c.node.Stored().Membership
	if known != nil && successor.Epoch() > 0 && known.Holds(successor) && successor.Epoch() == known.Latest() {
		return nil // the other members' approvals have already made it the present epoch
	}
	if view := c.machine.View(now); view.Dismissed && view.Winner == successor.ID() {
		return nil
	}
	if _, staying := successor.Number(c.cfg.Self); staying && c.machine.Check(successor) == nil {
		if err := c.node.CheckKeyFiles(); err != nil {
			return err
		}
	}
	return c.machine.Approve(now, successor)
}
