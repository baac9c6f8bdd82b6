package core

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/protocol"
)

// A groupCommit tells its gatherer what the next write could gain by waiting.
type groupCommit struct {
	commitTimer
	machine   *protocol.Machine
	closing   *agreement.Machine
	inFlight  *pace.InFlight
	admission *admission
	until     time.Time // the next write is put off; zero if it is not
}

// shouldDelay reports whether to put the next write off, and then notes until when.
func (g *groupCommit) shouldDelay(now time.Time, next *Write) bool {
	var due time.Time
	if g.machine.HasOutput() || g.closing.HasOutput() || next.due() || len(next.Sealed) > 0 {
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

// dueForCalls returns when to write for the sake of calls that are entering the publish queue. That is at
// once, unless writes are queueing while other members send too. A write for each call would then slow the
// votes, and so every sender's messages. The more calls share the write, the shorter they wait.
func (g *groupCommit) dueForCalls(now time.Time, calls int) time.Time {
	if !g.queueing() || g.inFlight.IsOnlySender(now) {
		return now
	}
	return g.synced.Add(longestCallWait / time.Duration(calls))
}

// reasonToWait returns what the next write should wait for.
//
// While writes queue, each waits for the same step of the other senders' batches. Batches
// that share a write are delivered together, so their successors are sealed together, and
// the group falls into step: four writes serve a batch from every sender. Only a write's
// earliest step counts, or members would hold back the very frames that each other awaited.
func (g *groupCommit) reasonToWait(now time.Time) waitReason {
	switch {
	case g.closing.HasOutput():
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
			if p.Committed > p.Delivered {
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
