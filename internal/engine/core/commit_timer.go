package core

import "time"

// A waitReason says which frames we expect from our peers soon. The next write waits for those frames, so that
// our responses to them can go into the same write.
type waitReason uint8

const (
	nothing    waitReason = iota
	lastEchoes            // the remaining ECHOs, which let ACKs share a write with our READYs
	nextInits             // INITs from senders whose last batch has just been delivered
	lastVotes             // votes for the other slots that we have echoed
	lastShares            // decryption shares for the other slots that we have committed
	numWaitReasons
)

// A commitTimer decides how long the group commit delays a write. Each write costs a sync and a packet to
// every peer, so a short delay is worthwhile if it merges two writes into one. The timer delays a write in
// two cases:
//
//   - Recent writes have been queueing for the disk or the processors, and more than one batch is under way. The
//     next write is then delayed for about as long as those writes spent in the queue.
//   - There is a [waitReason]. The awaited frames may never come, so after maxMisses waits in a row have
//     timed out, the timer stops waiting for that reason for a while.
//
// A faulty member could be on time just often enough to stay under maxMisses, or always send at the last moment.
// So each reason also has a budget, measured in multiples of a typical write's duration. If the frames arrive
// before the timeout, the first freeWaitWrites of the wait are free. All other waiting adds to the reason's debt,
// and each write lowers the debt by repaidPerWrite. While the debt is too high, the timer does not wait for that
// reason. This bounds the average delay of a write, however the peers time their frames.
//
// The timer has no clock: callers pass the time.
type commitTimer struct {
	members              int
	fastest, typical     time.Duration // how long a write takes
	synced, backoffUntil time.Time

	waitUntil time.Time  // when the present wait times out; zero if there is no wait
	since     time.Time  // when the present wait began
	latest    waitReason // the reason for the present wait
	records   [numWaitReasons]waitRecord
}

type waitRecord struct {
	misses  int // waits in a row that timed out
	resumes time.Time
	debt    float64 // waiting not yet repaid, in typical writes
}

func (g *commitTimer) queueing() bool { return g.typical > queueingFactor*g.fastest }

// due returns when the next write should begin. underWay is the number of batches in flight in the whole
// group.
func (g *commitTimer) due(now time.Time, underWay uint64, what waitReason) time.Time {
	if underWay > 1 && now.Before(g.backoffUntil) {
		return g.backoffUntil
	}
	// A full wait lasts g.members typical writes. We go on waiting until the debt is more than that, so that a
	// single timeout does not stop all waiting.
	if record := &g.records[what]; what == nothing || now.Before(record.resumes) || record.debt > float64(g.members) {
		return now
	}
	if g.latest = what; g.waitUntil.IsZero() {
		// Each peer must finish a write like ours before it sends its frame. At worst those writes run one after
		// another, as on a shared disk, so wait for one typical write for each member.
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

// writesUntil returns the length of the present wait up to end, in multiples of a typical write.
func (g *commitTimer) writesUntil(end time.Time) float64 {
	return float64(end.Sub(g.since)) / float64(max(g.typical, 1))
}

func (g *commitTimer) onSynced(now time.Time, took time.Duration) {
	if g.fastest == 0 || took < g.fastest {
		g.fastest = took
	}
	g.synced = now
	// Use the smaller of the typical and the latest duration. One slow write does not show that there is a
	// queue, but one fast write shows that the queue has gone.
	g.backoffUntil = now.Add(min(min(g.typical, took)-queueingFactor*g.fastest, maxCommitDelay))
	g.typical += (took - g.typical) / 4
}
