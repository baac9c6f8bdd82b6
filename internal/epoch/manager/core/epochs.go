package core

import (
	"errors"
	"slices"

	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/keys"
)

// An engine is the core's record of a running engine. The engine of an ended epoch only serves slow members.
type engine struct {
	keys Keys
	held []keys.GroupID // the approval certificates that it has been told of
}

func (e *engine) epoch() uint64 { return e.keys.Group().Epoch() }

// presentEngine returns the engine of c.group, or nil.
func (c *Core) presentEngine() *engine {
	for _, e := range c.engines {
		if e.epoch() == c.group.Epoch() {
			return e
		}
	}
	return nil
}

func (c *Core) startEngine(k Keys) {
	c.engines = append(c.engines, &engine{keys: k})
	c.emit(StartEngine{k})
}

func (c *Core) announceApprovalCerts(approvalCerts []keys.GroupID) {
	e := c.presentEngine()
	for _, id := range approvalCerts {
		if e != nil && !slices.Contains(e.held, id) {
			e.held = append(e.held, id)
			c.emit(HoldApprovalCert{e.epoch(), id})
		}
	}
}

// IsUnprovenClaim reports whether an engine's failure should be ignored instead of stopping the node. That is so
// if the failure is only the claim of an ended epoch's members that we have lost frames of their logs which we
// had reported as stored. Normally that would mean that we are a stale copy. But those members may all have left
// since, so they are no longer trusted, and our store has delivered the whole epoch. A failure that rests on one
// of our own log marks still counts, because only we can make a mark.
//
// Failures do not go through Handle, because a real one must stop the node without delay.
func IsUnprovenClaim(failure error, epoch uint64, finished bool, known *membership.History) bool {
	_, isClaim := errors.AsType[*wire.Refusal](failure)
	ended := finished || epoch < known.Latest()
	return isClaim && ended
}

// advance moves the node into the successor. The move takes several effects, but the single write of AdvanceStore
// decides it. A crash before that write leaves the node at the end of the old epoch. If the node crashes after
// that write, resume does the remaining work.
func (c *Core) advance(start *change.Start) error {
	if c.ceremony.running { // stop the ceremony first, because we are about to read its state file
		c.stopCeremony()
		return nil
	}
	old := c.presentEngine()
	if old == nil {
		return c.join(start)
	}
	step := AdvanceStore{start.Group, c.node.Engine(old.epoch()).Outcome.Cut}
	if _, staying := start.Group.Number(c.cfg.Self); !staying {
		c.emit(step)
		return nil
	}
	next, err := c.node.SuccessorKeys(start.Proof, c.group)
	if err != nil {
		return err
	}
	c.emit(KeepKeys{old.keys}, step)
	c.switchTo(next)
	c.needsTidy = true
	return nil
}

// join starts the first epoch of a newcomer or a rejoining member.
func (c *Core) join(start *change.Start) error {
	next, err := c.node.SuccessorKeys(start.Proof, c.cfg.Group)
	if err != nil {
		return err
	}
	c.emit(CreateStore{start.Group, start.Outcome})
	c.serveHistory()
	c.switchTo(next)
	c.needsTidy = true
	return nil
}

func (c *Core) switchTo(next Keys) {
	c.emit(SwitchKeys{next})
	c.enter(next)
}

func (c *Core) enter(present Keys) {
	c.emit(RemoveRejoinMarker{})
	c.group, c.ceremony = present.Group(), ceremony{}
	clear(c.failed)
	c.startEngine(present)
}

// recordEnded adds to the chain each ended epoch that the home has a group file of, and reports whether there was
// a new one. A group file also describes the epoch before, so an ended epoch can still be recorded at any time
// until the next change of members.
func (c *Core) recordEnded(known *membership.History) (found bool) {
	if known == nil {
		return false
	}
	groups := []*keys.Group{c.group, c.group.Predecessor()}
	for _, e := range c.engines {
		groups = append(groups, e.keys.Group(), e.keys.Group().Predecessor())
	}
	for _, g := range groups {
		if g != nil && g.Epoch() < known.Latest() && known.Holds(g) && !c.recorded[g.ID()] {
			c.recorded[g.ID()], found = true, true
			c.emit(RecordEpoch{g})
		}
	}
	return found
}

// releaseEpochs stops and deletes the ended epochs that nobody needs. If this member has left, it also closes
// the outbox. Once the member is released, it stops serving history and deletes the key share.
func (c *Core) releaseEpochs(stored Stored, plan change.Plan) {
	var running []*engine
	for _, e := range c.engines {
		ended := e.epoch() < stored.Membership.Latest() || plan.Dismissed
		if ended && !slices.Contains(plan.Unsettled, e.epoch()) {
			c.emit(StopEngine{e.epoch()})
			c.needsTidy = true
		} else {
			running = append(running, e)
		}
	}
	c.engines = running
	for _, epoch := range stored.Kept {
		if !slices.Contains(plan.Unsettled, epoch) {
			c.emit(DeleteEpoch{epoch})
			c.needsTidy = true
		}
	}
	if plan.Left && !c.left {
		c.left = true
		c.emit(CloseOutbox{})
	}
	if plan.Released && c.serving {
		c.emit(StopHistory{}, DropShare{})
		c.serving, c.needsTidy = false, true
	}
}

// tidy closes the networks and removes the files of epochs that are over, and removes the ceremony secrets of
// those epochs' proposals. It runs only once all earlier effects have been carried out, so that the store
// shows which epochs are over.
func (c *Core) tidy() {
	stored := c.node.Stored()
	c.closeSpareNetworks()
	c.emit(Tidy{stored.Kept, stored.Membership.Latest()})
	c.needsTidy = false
}
