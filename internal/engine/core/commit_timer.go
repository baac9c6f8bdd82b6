package core

import "time"

// A waitReason names the frames from peers that the next write is waiting for, so that it can include our
// responses to them.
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
//   - Recent writes have been queueing for the disk or the processors, and more than one batch is under way.
//     The next write then backs off for about as long as those writes queued.
//   - There is a [waitReason]. The awaited frames may never come, so after maxMisses waits in a row have
//     timed out, the timer stops waiting for that reason for a while.
//
// A faulty member could be on time just often enough, or always send at the last moment. So each reason also
// has a budget, measured in multiples of a typical write's duration. A wait that succeeds is free up to
// freeWaitWrites. All other waiting becomes debt, and each write repays repaidPerWrite of the debt. This
// bounds the average delay of a write, however the peers time their frames.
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
	// The debt may grow to the length of one full wait, so that a single timeout does not stop all waiting.
	if record := &g.records[what]; what == nothing || now.Before(record.resumes) || record.debt > float64(g.members) {
		return now
	}
	if g.latest = what; g.waitUntil.IsZero() {
		// Each peer must finish a write like ours before it sends its frame. At worst those writes run one
		// after another.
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
