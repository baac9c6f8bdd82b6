package core

import "github.com/bcrb-net/bcrb/protocol"

// gathers reports whether to put the next write off, and then notes until when.
func (c *Core) gathers() bool {
	if c.next.full() {
		return false
	}
	var underWay uint64
	for sender := range c.intakes {
		p := c.machine.Progress(sender)
		underWay += max(p.Proposed, p.Committed) - p.Delivered
	}
	if due := c.gatherer.due(c.now, underWay, c.awaits()); due.After(c.now) {
		c.putOff = due
	}
	return !c.putOff.IsZero()
}

// awaits returns what the next write should wait for.
//
// While writes queue, each waits for the same step of the other senders' batches. Batches
// that share a write are delivered together, so their successors are sealed together, and
// the group falls into step: four writes serve a batch from every sender. Only a write's
// earliest step counts, or members would hold back the very frames that each other awaited.
func (c *Core) awaits() awaited {
	switch {
	case c.closer.HasOutput():
		return nothing
	case c.machine.AwaitsFastCommit():
		return lastEchoes
	case !c.machine.HasOutput() || !c.gatherer.queueing():
		return nothing
	}
	step, hasFrames := c.machine.EarliestOutput()
	if hasFrames && step == protocol.Init {
		return nothing
	}
	for sender := range c.intakes {
		switch p := c.machine.Progress(sender); {
		case !hasFrames:
			if p.Committed > p.Delivered {
				return lastShares
			}
		case step == protocol.Echo:
			if p.Proposed <= p.Delivered && c.flight.IsSending(sender, c.now) {
				return nextInits
			}
		case min(p.Proposed, c.admission.limits[sender]) > p.Committed:
			return lastVotes
		}
	}
	return nothing
}
