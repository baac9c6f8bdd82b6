package engine

import (
	"time"

	"github.com/bcrb-net/bcrb/protocol"
)

// gathers reports whether to put the next write off, and then sets the timer for it.
func (l *loop) gathers() bool {
	if l.next.full() {
		return false
	}
	now, underWay := time.Now(), uint64(0)
	for sender := range l.intakes {
		p := l.machine.Progress(sender)
		underWay += max(p.Proposed, p.Committed) - p.Delivered
	}
	due := l.gatherer.due(now, underWay, l.awaits(now))
	if due.After(now) {
		l.gathering.Reset(due.Sub(now))
	}
	return due.After(now)
}

// awaits returns what the next write should wait for.
//
// While writes queue, each waits for the same step of the other senders' batches. Batches
// that share a write are delivered together, so their successors are sealed together, and
// the group falls into step: four writes serve a batch from every sender. Only a write's
// earliest step counts, or members would hold back the very frames that each other awaited.
func (l *loop) awaits(now time.Time) awaited {
	switch {
	case l.closer.HasOutput():
		return nothing
	case l.machine.AwaitsFastCommit():
		return lastEchoes
	case !l.machine.HasOutput() || !l.gatherer.queueing():
		return nothing
	}
	step, hasFrames := l.machine.EarliestOutput()
	if hasFrames && step == protocol.Init {
		return nothing
	}
	for sender := range l.intakes {
		switch p := l.machine.Progress(sender); {
		case !hasFrames:
			if p.Committed > p.Delivered {
				return lastShares
			}
		case step == protocol.Echo:
			if p.Proposed <= p.Delivered && l.flight.isSending(sender, now) {
				return nextInits
			}
		case min(p.Proposed, l.intakes[sender].admitted) > p.Committed:
			return lastVotes
		}
	}
	return nothing
}
