package core

import "github.com/bcrb-net/bcrb/keys"

// A ceremony is the key ceremony of a successor. It runs while the present epoch goes on.
type ceremony struct {
	group   *keys.Group // nil for none
	running bool
	twoKeys bool // its last report said that members have signed different keys
}

// setCeremony starts g's ceremony, unless it is running or has failed, and stops any other ceremony. If g is
// nil, it only stops.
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

// stopCeremony stops the running ceremony. It leaves the ceremony's network open, because that successor may
// well become the next epoch.
func (c *Core) stopCeremony() {
	if c.ceremony.running {
		c.ceremony.running = false
		c.emit(StopCeremony{})
	}
}

// failCeremony records that a successor's ceremony has failed for good. The failure stops the node only if the
// node is a newcomer, and the successor is the proposal that its operator told it to join. A failed ceremony
// never stops a running member.
func (c *Core) failCeremony(successor keys.GroupID, cause error) {
	if c.node.Stored().Membership == nil && successor == c.cfg.Group.ID() {
		c.emit(Fail{cause})
		return
	}
	c.failed[successor] = cause
}
