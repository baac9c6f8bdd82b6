package core

import "github.com/bcrb-net/bcrb/keys"

// A ceremony makes a successor's key, beside the running epoch.
type ceremony struct {
	group   *keys.Group // nil for none
	running bool
	twoKeys bool // as of its last report
}

// setCeremony makes g's ceremony the one that runs, or none if g is nil.
func (c *Core) setCeremony(g *keys.Group) {
	if g != nil && c.ceremony.running && c.ceremony.group.ID() == g.ID() {
		return
	}
	c.stopCeremony()
	if g == nil || c.failed[g.ID()] != nil {
		return
	}
	c.ceremony = ceremony{group: g, running: true}
	c.emit(StartCeremony{g})
	c.closeSpareNetworks()
}

// stopCeremony leaves the network open, as that successor may well be the next epoch.
func (c *Core) stopCeremony() {
	if c.ceremony.running {
		c.ceremony.running = false
		c.emit(StopCeremony{})
	}
}

// failCeremony ends only a newcomer whose operator asked for that very ceremony. No failure of a
// ceremony stops a running group.
func (c *Core) failCeremony(successor keys.GroupID, cause error) {
	if c.node.Stored().Membership == nil && successor == c.cfg.Group.ID() {
		c.emit(Fail{cause})
		return
	}
	c.failed[successor] = cause
}
