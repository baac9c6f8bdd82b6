package core

import "time"

// An awaited is something from the peers that would add to the next write.
type awaited uint8

const (
	nothing    awaited = iota
	lastEchoes         // that let ACKs join our READYs
	nextInits          // of the senders whose last batch has just been delivered
	lastVotes          // for the other slots that we have echoed
	lastShares         // for the other slots that we have committed
	awaitedKinds
)

// A gatherer puts off a write for a moment when that is likely to save another. Each costs
// a sync, and a packet to every peer. There are two such moments:
//
//   - Writes have been queueing for the disk or the processors. If other batches can add to
//     the next, it rests for as long as they queued.
//   - Something is awaited. It may never come, so after a few waits in vain for one kind,
//     none is made for a while.
//
// A faulty member could be on time just often enough, or always come at the last moment. So
// each kind of wait also has a budget, counted in usual writes. A wait that succeeds is free
// up to lingerWorth, and all other waiting is repaid at lingerRepaid for each write. However
// the peers time their frames, that bounds the average delay of a write.
//
// It is given the time.
type gatherer struct {
	members        int
	least, usual   time.Duration // that a write takes
	synced, rested time.Time

	lingered time.Time // until when the write is put off for something; zero if it is not
	since    time.Time // from when
	latest   awaited   // what for
	records  [awaitedKinds]lingerRecord
}

type lingerRecord struct {
	misses  int // in a row
	resumes time.Time
	debt    float64 // waiting that is yet to be repaid
}

func (g *gatherer) queueing() bool { return g.usual > writeSpread*g.least }

// due returns when to write, given how many batches the group has under way.
func (g *gatherer) due(now time.Time, underWay uint64, what awaited) time.Time {
	if underWay > 1 && now.Before(g.rested) {
		return g.rested
	}
	// The debt may reach one longest wait, so that a single miss does not end the waiting.
	if record := &g.records[what]; what == nothing || now.Before(record.resumes) || record.debt > float64(g.members) {
		return now
	}
	if g.latest = what; g.lingered.IsZero() {
		// Each peer's frame is behind a write like ours, and at worst they come one after another.
		g.since, g.lingered = now, now.Add(min(time.Duration(g.members)*g.usual, longestGathering))
	}
	return g.lingered
}

func (g *gatherer) onWrite(now time.Time) {
	for kind := range g.records {
		g.records[kind].debt = max(g.records[kind].debt-lingerRepaid, 0)
	}
	switch record := &g.records[g.latest]; {
	case g.lingered.IsZero():
	case now.Before(g.lingered):
		record.misses = 0
		record.debt += max(g.writesUntil(now)-lingerWorth, 0)
	default:
		record.debt += g.writesUntil(g.lingered)
		if record.misses++; record.misses >= lingerMisses {
			record.resumes = now.Add(lingerRest)
		}
	}
	g.lingered = time.Time{}
}

// writesUntil measures the present wait in usual writes.
func (g *gatherer) writesUntil(end time.Time) float64 {
	return float64(end.Sub(g.since)) / float64(max(g.usual, 1))
}

func (g *gatherer) onSynced(now time.Time, took time.Duration) {
	if g.least == 0 || took < g.least {
		g.least = took
	}
	g.synced = now
	// One slow write is no queue, and one quick one shows that it has gone.
	g.rested = now.Add(min(min(g.usual, took)-writeSpread*g.least, longestGathering))
	g.usual += (took - g.usual) / 4
}
