package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/protocol"
)

// A groupCommit delays a write briefly when that lets more changes share one sync. It works out from the
// protocol's state what the write could wait for, and its commitTimer decides for how long.
type groupCommit struct {
	commitTimer
	machine   *protocol.Machine
	agreer    agreer
	inFlight  *pace.InFlight
	admission *admission
	until     time.Time // the next write is delayed until then; zero if it is not delayed
}

// shouldDelay reports whether to delay the next write. If so, it sets g.until.
func (g *groupCommit) shouldDelay(now time.Time, next *Write) bool {
	var due time.Time
	if g.machine.HasOutput() || g.agreer.HasOutput() || next.due() || len(next.Sealed) > 0 {
		var underWay uint64
		for sender := range g.members {
			p := g.machine.Progress(sender)
			underWay += max(p.Proposed, p.Committed) - p.Delivered
		}
		due = g.due(now, underWay, g.reasonToWait(now))
	}
	if next.queuedCalls > 0 {
		if forCalls := g.dueForCalls(now, next.queuedCalls); due.IsZero() || forCalls.Before(due) {
			due = forCalls
		}
	}
	if due.After(now) {
		g.until = due
	}
	return !g.until.IsZero()
}

// dueForCalls returns when to write the calls that are entering the publish queue. Normally that is now. But
// if writes are queueing while other members are sending too, one write for each call would slow down our
// votes, and with them every sender's messages. The calls then wait a little, and the more of them there are,
// the shorter the wait.
func (g *groupCommit) dueForCalls(now time.Time, calls int) time.Time {
	if !g.queueing() || g.inFlight.IsOnlySender(now) {
		return now
	}
	return g.synced.Add(longestCallWait / time.Duration(calls))
}

// reasonToWait returns which frames from peers the next write should wait for, if any.
//
// While writes are queueing for the disk or the processors, a write waits until the other senders' batches have
// reached the same protocol step as the batches in the write. Batches that share a write are delivered together,
// so their senders seal the next batches together too. All senders thus come to move at the same time, and four
// writes are enough for one batch from every sender: one each for the INIT, the ECHOs, the ACKs and the
// deliveries.
//
// If the write holds frames of several steps, only the earliest step decides what it waits for. For example, a
// write with an ECHO never waits for votes. Otherwise each member could hold back its ECHO while it waited for
// the ECHOs of the others.
func (g *groupCommit) reasonToWait(now time.Time) waitReason {
	switch {
	case g.agreer.HasOutput():
		return nothing
	case g.machine.AwaitsFastCommit():
		return lastEchoes
	case !g.machine.HasOutput() || !g.queueing():
		return nothing
	}
	step, hasFrames := g.machine.EarliestOutput()
	if hasFrames && step == protocol.Init {
		return nothing
	}
	for sender := range g.members {
		switch p := g.machine.Progress(sender); {
		case !hasFrames:
			if g.machine.Enqueued(sender) > p.Delivered {
				return lastShares
			}
		case step == protocol.Echo:
			if p.Proposed <= p.Delivered && g.inFlight.IsSending(sender, now) {
				return nextInits
			}
		case min(p.Proposed, g.admission.limits[sender]) > p.Committed:
			return lastVotes
		}
	}
	return nothing
}
