//go:build linux

package main

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// makeBlocks makes an ordered group settle at least count blocks. The member publishes each message only when it
// has delivered the one before, so no two of its messages share a block.
func (m *member) makeBlocks(ctx context.Context, count int) {
	message := [][]byte{make([]byte, messageSize)}
	for range count {
		m.awaitDelivery(must(m.publish(ctx, message)))
	}
}

// manyBlocks compares the peaks of memory and disk use in the two halves of a long run. The setting retain is a
// tenth of the run's messages, so pruning has begun well before the first half ends.
func manyBlocks(g *group) {
	const samples = 50 // in each half
	limit, each := size(max(*blocks/10*messageSize, node.MinRetain)), max(*blocks/(2*samples), 1)
	for _, m := range g.members {
		m.Flags = append(m.Flags, "--retain", fmt.Sprint(int64(limit>>10), "KiB"))
	}
	g.start(g.members...)
	began := time.Now()
	var memory, disk [2]size
	for half := range disk {
		for sample := range samples {
			g.members[sample%g.size].makeBlocks(g.ctx, each)
			disk[half] = max(disk[half], diskUse(g.members...))
			if (sample+1)%10 == 0 {
				note("%v: %d blocks, a peak of %v in memory, %v on disk", since(began), (half*samples+sample+1)*each, peakMemory(g.members...), diskUse(g.members...))
			}
		}
		memory[half] = peakMemory(g.members...)
	}
	g.checkSoFar()
	report(memory[1] <= min(memory[0]*6/5, memoryLimit), "peak memory %v after %d blocks, and %v after twice as many (target: a fifth more at most)", memory[0], samples*each, memory[1])
	report(disk[1] <= disk[0]*6/5, "retain %v: the largest home peaked at %v in the first half, and at %v in the second (target: a fifth more at most)", limit, disk[0], disk[1])
}

// missBlocks times a member that has missed many blocks, from the start of its process until it is level with a
// sender that has gone on making blocks.
func missBlocks(g *group) {
	const level = 10 // a member that lacks at most this many messages has caught up
	missed, sender, late := max(*blocks/10, 1), g.members[0], g.last()
	g.start(without(g.members, late)...)
	began := time.Now()
	sender.makeBlocks(g.ctx, missed)
	live := since(began)

	defer g.background(func(ctx context.Context) { sender.makeBlocks(ctx, math.MaxInt) })()
	began = time.Now()
	g.launch(late)
	// A member that cannot catch up within this time gains little or nothing on the group.
	limit, caughtUp := live+time.Minute, false
	for ; !caughtUp && time.Since(began) < limit; g.sleep(100 * time.Millisecond) {
		caughtUp = sender.status().Delivered <= late.status().Delivered+level
	}
	took, meanwhile := since(began), sender.status().Delivered-uint64(missed)
	report(caughtUp, "%d blocks were made in %v; after %v the member that missed them is at index %d, and the group has made %d more",
		missed, live, took, late.status().Delivered, meanwhile)
	report(peakMemory(g.members...) <= memoryLimit, "peak memory of any member %v", peakMemory(g.members...))
}

const (
	// outageLength is longer than the silence after which the others take a member for dead.
	outageLength = 10 * time.Second
	// outageTarget is half of the heartbeat, which is the shortest time after which a silence could be noticed.
	outageTarget = time.Second
)

// outages kills each member in turn, and then freezes each, while the others time their messages.
func outages(g *group) {
	g.start(g.members...)
	for _, fault := range []string{"killed", "frozen"} {
		var longest, usual []time.Duration
		for _, victim := range g.members {
			g.awaitLinks()
			waits := g.timeOutage(victim, fault == "frozen")
			slices.Sort(waits)
			longest, usual = append(longest, slices.Max(waits)), append(usual, waits[len(waits)/2])
		}
		report(slices.Max(longest)+g.probeEvery() < outageTarget, "each member %s for %v: longest waits %v (target: under %v); usual waits %v, with a message every %v",
			fault, outageLength, longest, outageTarget, usual, g.probeEvery())
	}
}

// timeOutage returns the waits of the other members' messages before, during and after one member's outage. The
// victim publishes too, so that it may fail with a batch half sent.
func (g *group) timeOutage(victim *member, frozen bool) []time.Duration {
	others := without(g.members, victim)
	g.deliver(1, others[0], g.members...) // so that nobody still has earlier probes to read
	return g.timeProbes(others, func() {
		stop := g.background(func(ctx context.Context) {
			for task.Sleep(ctx, g.probeEvery()/4) == nil {
				_, _ = victim.Publish(ctx, []byte("not a probe")) // this fails during the outage
			}
		})
		g.sleep(time.Second)
		outage := func() {
			stop()
			g.sleep(outageLength)
		}
		if frozen {
			whileFrozen([]*member{victim}, outage)
		} else {
			kill(victim)
			outage()
			g.launch(victim)
		}
		g.awaitLinks()
		g.await(rig.Delivered(others[0].status().Delivered), victim)
	})
}
