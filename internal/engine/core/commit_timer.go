package core

import "time"

// An waitReason is something from the peers that would add to the next write.
type waitReason uint8

const (
	nothing    waitReason = iota
	lastEchoes            // that let ACKs join our READYs
	nextInits             // of the senders whose last batch has just been delivered
	lastVotes             // for the other slots that we have echoed
	lastShares            // for the other slots that we have committed
	numWaitReasons
)

// A commitTimer puts off a write for a moment when that is likely to save another. Each costs
// a sync, and a packet to every peer. There are two such moments:
//
//   - Writes have been queueing for the disk or the processors. If other batches can add to
//     the next, it rests for as long as they queued.
//   - Something is awaited. It may never come, so after a few waits in vain for one kind,
//     none is made for a while.
//
// A faulty member could be on time just often enough, or always come at the last moment. So
// each kind of wait also has a budget, counted in usual writes. A wait that succeeds is free
// up to freeWaitWrites, and all other waiting is repaid at repaidPerWrite for each write. However
// the peers time their frames, that bounds the average delay of a write.
//
// It is given the time.
type commitTimer struct {
	members              int
	fastest, typical     time.Duration // that a write takes
	synced, backoffUntil time.Time

	waitUntil time.Time  // until when the write is put off for something; zero if it is not
	since     time.Time  // from when
	latest    waitReason // what for
	records   [numWaitReasons]waitRecord
}

type waitRecord struct {
	misses  int // in a row
	resumes time.Time
	debt    float64 // waiting that is yet to be repaid
}

func (g *commitTimer) queueing() bool { return g.typical > queueingFactor*g.fastest }

// due returns when to write, given how many batches the group has under way.
func (g *commitTimer) due(now time.Time, underWay uint64, what waitReason) time.Time {
	if underWay > 1 && now.Before(g.backoffUntil) {
		return g.backoffUntil
	}
	// The debt may reach one longest wait, so that a single miss does not end the waiting.
	if record := &g.records[what]; what == nothing || now.Before(record.resumes) || record.debt > float64(g.members) {
		return now
	}
	if g.latest = what; g.waitUntil.IsZero() {
		// Each peer's frame is behind a write like ours, and at worst they come one after another.
		g.since, g.waitUntil = now, now.Add(min(time.Duration(g.members)*g.typical, maxCommitDelay))
	}
	return g.waitUntil
}

func (g *commitTimer) onWrite(now time.Time) {
	for kind := range g.records {
		g.records[kind].debt = max(g.records[kind].debt-repaidPerWrite, 0)
	}
	switch record := &g.records[g.latest]; {
	case g.waitUntil.IsZero():
	case now.Before(g.waitUntil):
		record.misses = 0
		record.debt += max(g.writesUntil(now)-freeWaitWrites, 0)
	default:
		record.debt += g.writesUntil(g.waitUntil)
		if record.misses++; record.misses >= maxMisses {
			record.resumes = now.Add(pauseAfterMisses)
		}
	}
	g.waitUntil = time.Time{}
}

// writesUntil measures the present wait in usual writes.
func (g *commitTimer) writesUntil(end time.Time) float64 {
	return float64(end.Sub(g.since)) / float64(max(g.typical, 1))
}

func (g *commitTimer) onSynced(now time.Time, took time.Duration) {
	if g.fastest == 0 || took < g.fastest {
		g.fastest = took
	}
	g.synced = now
	// One slow write is no queue, and one quick one shows that it has gone.
	g.backoffUntil = now.Add(min(min(g.typical, took)-queueingFactor*g.fastest, maxCommitDelay))
	g.typical += (took - g.typical) / 4
}
