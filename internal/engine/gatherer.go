package engine

import "time"

// A gatherer puts off a write for a moment when that is likely to save another. Each costs
// a sync, and a packet to every peer. There are two such moments:
//
//   - Writes have been queueing for the disk or the processors. If other batches can add to
//     the next, it rests for as long as they queued.
//   - The write has nothing but READYs, and the last ECHOs would let the ACKs share it.
//     Those may never come, so after a few waits in vain none is made for a while.
//
// It is given the time.
type gatherer struct {
	members      int
	least, usual time.Duration // that a write takes
	rested       time.Time

	lingered time.Time // zero unless READYs are being put off
	misses   int       // in a row
	resumes  time.Time
}

// due returns when to write, given how many batches the group has under way.
func (g *gatherer) due(now time.Time, underWay uint64, awaitsEchoes bool) time.Time {
	if underWay > 1 && now.Before(g.rested) {
		return g.rested
	}
	if !awaitsEchoes {
		return now
	}
	if g.lingered.IsZero() && !now.Before(g.resumes) {
		// Each ECHO is behind a write like ours, and at worst they come one after another.
		g.lingered = now.Add(min(time.Duration(g.members)*g.usual, longestGathering))
	}
	return g.lingered
}

func (g *gatherer) onWrite(now time.Time) {
	switch {
	case g.lingered.IsZero():
	case now.Before(g.lingered):
		g.misses = 0
	default:
		if g.misses++; g.misses >= lingerMisses {
			g.resumes = now.Add(lingerRest)
		}
	}
	g.lingered = time.Time{}
}

func (g *gatherer) onSynced(now time.Time, took time.Duration) {
	if g.least == 0 || took < g.least {
		g.least = took
	}
	// One slow write is no queue, and one quick one shows that it has gone.
	g.rested = now.Add(min(min(g.usual, took)-writeSpread*g.least, longestGathering))
	g.usual += (took - g.usual) / 4
}
