package core

import (
	"testing"
	"time"
)

// idleCommitTimer returns a timer that has seen only writes of one millisecond.
func idleCommitTimer(now time.Time) *commitTimer {
	g := &commitTimer{members: 4}
	for range 100 {
		g.onSynced(now, ms)
	}
	return g
}

func TestWritesBackOffOnlyWhileTheyQueue(t *testing.T) {
	now := time.Unix(1, 0)
	g := idleCommitTimer(now)
	for _, c := range []struct{ took, least, most time.Duration }{
		{2 * ms, -time.Hour, 0},
		{10 * ms, 6 * ms, 7 * ms},
		{time.Minute, maxCommitDelay, maxCommitDelay},
		{ms, -time.Hour, 0},
	} {
		for range 100 {
			g.onSynced(now, c.took)
		}
		if rest := g.due(now, 2, nothing).Sub(now); rest < c.least || rest > c.most {
			t.Errorf("after writes of %v the rest is %v", c.took, rest)
		}
		if g.due(now, 1, nothing).After(now) {
			t.Errorf("after writes of %v, a lone batch waits", c.took)
		}
	}
	for _, took := range []time.Duration{time.Second, ms} {
		if g.onSynced(now, took); g.due(now, 2, nothing).After(now) {
			t.Error("one stall causes a rest")
		}
	}
}

func TestReadiesStopWaitingForEchoesThatNeverCome(t *testing.T) {
	now := time.Unix(1, 0)
	g := idleCommitTimer(now)
	delaysWrite := func(echoesCome bool) bool {
		now = now.Add(ms)
		due := g.due(now, 1, lastEchoes)
		waits, soon := due.After(now), now.Add(ms/2)
		if again := g.due(soon, 1, lastEchoes); waits && again != due || !waits && again != soon || due.Sub(now) > 4*ms {
			t.Fatalf("due at %v, and then at %v", due.Sub(now), again.Sub(now))
		}
		if waits && !echoesCome {
			now = due
		}
		g.onWrite(now)
		return waits
	}
	// A batch needs several more writes, and those repay the debt.
	repay := func() {
		for range 100 {
			g.onWrite(now)
		}
	}
	for i := range 10 * maxMisses {
		if !delaysWrite(i%maxMisses == 0) {
			t.Fatalf("gave up at write %d, though some ECHOs came", i)
		}
		repay()
	}
	if !delaysWrite(false) || delaysWrite(false) {
		t.Error("did not give up just after the last miss")
	}
	if now = now.Add(pauseAfterMisses); !delaysWrite(false) || delaysWrite(false) {
		t.Error("did not try just once after the rest")
	}
}

// With one member down, every wait for the last votes times out, while every wait for INITs succeeds.
func TestEachKindOfWaitIsJudgedApart(t *testing.T) {
	now := time.Unix(1, 0)
	g := idleCommitTimer(now)
	for range maxMisses {
		g.due(now, 1, nextInits)
		g.onWrite(now)
		now = g.due(now, 1, lastVotes)
		g.onWrite(now)
	}
	if g.due(now, 1, lastVotes).After(now) || !g.due(now, 1, nextInits).After(now) {
		t.Errorf("the records are %+v", g.records)
	}
}

// In this model a batch takes four writes of one millisecond. The write with our READY waits for a faulty
// member's ECHO. That member knows how long we will wait, and chooses when its ECHO arrives.
func TestNoTimingOfEchoesDelaysBatchesByMoreThanTheBudget(t *testing.T) {
	const batches, members, never = 3000, 16, time.Hour
	const repaid = 4 * repaidPerWrite * float64(ms)
	for name, c := range map[string]struct {
		comes func(batch int, wait time.Duration) time.Duration
		most  time.Duration // the longest average wait that is allowed
	}{
		"every third on time":       {func(batch int, _ time.Duration) time.Duration { return time.Duration(batch%3) * never }, time.Duration(repaid)},
		"always at the last moment": {func(_ int, wait time.Duration) time.Duration { return wait - 1 }, time.Duration(repaid) + freeWaitWrites*ms},
	} {
		now := time.Unix(1, 0)
		g := idleCommitTimer(now)
		g.members = members
		var waited time.Duration
		for batch := range batches {
			now = now.Add(time.Second) // idle time must not repay the debt
			due := g.due(now, 1, lastEchoes)
			wait := min(due.Sub(now), max(c.comes(batch, due.Sub(now)), 0))
			now, waited = now.Add(wait), waited+wait
			for range 4 {
				g.onWrite(now)
			}
		}
		if allowed := batches*c.most + 2*members*ms; waited > allowed || waited == 0 {
			t.Errorf("%s: a batch waits %v on average, and %v is allowed", name, waited/batches, allowed/batches)
		}
	}
}
