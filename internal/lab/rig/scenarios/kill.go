//go:build linux

package main

import "time"

// livenessEvery is how many faults may come before the group must show that it still works.
const livenessEvery = 8

// killAndFreeze kills and freezes members in quick succession, so a fault often hits while some members are
// still far behind.
func killAndFreeze(g *group) {
	g.startAudited()
	began, killed, frozen := time.Now(), 0, 0
	for time.Since(began) < *duration || killed < *kills {
		g.checkLiveness()
		for range livenessEvery {
			g.sleepUpTo(2 * time.Second)
			g.checkSoFar()
			several := 1 + g.rng.IntN(g.size)
			if g.rng.IntN(7) == 0 { // some freezes last so long that the others take the victims for dead
				whileFrozen(g.pick(min(several, 2), g.members), func() { g.sleepUpTo(10 * time.Second) })
				frozen++
				continue
			}
			sizes := []int{1, 1, 1, several, several, g.size}
			killed += g.crash(g.pick(sizes[g.rng.IntN(len(sizes))], g.members))
		}
		note("%v: %d kills, %d freezes, %d messages shown", since(began), killed, frozen, g.auditor.Next(0)-1)
	}
	g.drain()
	g.finalAudit()
}

// crash kills the victims at once, and starts them again after a moment. Now and then it kills
// the first of them once more, while that recovers. It returns the number of kills.
func (g *group) crash(victims []*member) (killed int) {
	kill(victims...)
	if g.rng.IntN(4) == 0 {
		check(victims[0].Launch())
		g.sleepUpTo(200 * time.Millisecond)
		kill(victims[0])
		killed++
	}
	g.sleepUpTo(1500 * time.Millisecond)
	g.launch(victims...)
	return killed + len(victims)
}
