package core

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/membership"
)

var (
	// ErrBehind means that the store does not know the epoch of the home's key files.
	ErrBehind = errors.New("its store is older than its keys")
	// ErrWrongKeys means that the home's key files do not fit its store in some other way.
	ErrWrongKeys = errors.New("the home's keys are not those of its store")
)

// resume works out from the disk which epoch the node is in. The store always enters a new epoch before the key
// files do. So resume takes the epoch from the store, and switches the key files if they are still those of the
// epoch before.
func (c *Core) resume(now time.Time) (err error) {
	stored := c.node.Stored()
	known := stored.Membership
	if known == nil {
		if !c.cfg.Marked {
			c.group = c.cfg.Group.Predecessor()
			c.machine.SetPosition(now, c.position(stored))
			c.machine.Offer(c.cfg.Group)
		}
		return nil
	}

	if known.Lists(known.Latest(), c.cfg.Self) && !c.cfg.SavedState.Dismissed() {
		err = c.resumeLatest(known)
	} else if !known.Holds(c.group) {
		err = c.mismatch(known)
	}
	if err != nil {
		return err
	}
	for _, epoch := range stored.Kept {
		if err := c.resumeEnded(epoch); err != nil {
			return err
		}
	}
	c.serveHistory()
	c.needsTidy = true
	return nil
}

func (c *Core) resumeLatest(known *membership.History) error {
	latest := known.Epochs[known.Latest()].ID
	present, err := c.node.PresentKeys()
	if err == nil && present.Group().ID() == latest {
		c.enter(present)
		return nil
	}
	if proof, ok := c.cfg.SavedState.Proof(latest); ok && proof.Certificate != nil {
		if next, err := c.node.SuccessorKeys(proof, c.group); err == nil {
			c.switchTo(next)
			return nil
		}
	}
	return cmp.Or(err, c.mismatch(known))
}

func (c *Core) mismatch(known *membership.History) error {
	if c.group.Epoch() > known.Latest() {
		return fmt.Errorf("%w, at epoch %d against %d", ErrBehind, known.Latest(), c.group.Epoch())
	}
	return ErrWrongKeys
}

// resumeEnded starts the engine of an ended epoch, which other members may still be finishing.
func (c *Core) resumeEnded(epoch uint64) error {
	ended, err := c.node.EndedKeys(epoch)
	if epoch == c.group.Epoch() { // a leaver's last epoch, whose keys are still in the home itself
		ended, err = c.node.PresentKeys()
	}
	switch {
	case errors.Is(err, ErrNoKeys):
		c.emit(ReportLostKeys{epoch})
	case err != nil:
		return err
	default:
		c.startEngine(ended)
	}
	return nil
}
