//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// catchUp times a member that missed a run of messages, from the start of its process:
// once with their sender present, and once with it gone.
func catchUp(g *group) {
	present, late := g.members[:3], g.members[3]
	for round, sender := range []string{"present", "gone"} {
		kill(late)
		g.start(present...)
		live := g.deliver(*messages, present[0], present...)
		peak := peakMemory(present...)
		kill(g.members[:round]...)
		began := time.Now()
		check(late.Launch())
		g.await(rig.Delivered(uint64((round+1)**messages)), late)
		took := since(began)
		peak = max(peak, peakMemory(g.members[round:]...))
		report(took <= live, "sender %s: %d messages delivered in %v, caught up in %v", sender, *messages, live, took)
		report(peak <= memoryLimit, "sender %s: peak memory of any member %v", sender, peak)
	}
}

const seekTarget = 500 * time.Millisecond

// longHistory compares the processes' memory after one run of messages with their memory after ten runs. It
// then times tail at a node that has just been restarted.
func longHistory(g *group) {
	const stretches = 100 // parts of the history; the rare sender has one message in each
	g.start(g.members...)
	busy, early, rare, reader := g.members[0], g.members[1], g.members[2], g.members[3]
	g.deliver(10, early)
	var peaks []size
	for range stretches {
		g.deliver(1, rare)
		g.deliver(max(10**messages/stretches, 1), busy, g.members...)
		peaks = append(peaks, peakMemory(g.members...))
	}
	tenth, all, total := peaks[stretches/10-1], peaks[stretches-1], reader.status().Delivered
	report(all <= min(tenth*6/5, memoryLimit), "peak memory %v after %d messages, %v after %d, which take %v on disk", tenth, total/10, all, total, diskUse(reader))

	ready := reader.timeRestart()
	report(ready < 2*time.Second, "ready %v after SIGKILL", ready)
	began := time.Now()
	out := reader.run("tail", "--no-follow", "--from", fmt.Sprint(total-9))
	report(since(began) < seekTarget && strings.Count(out, "\n") == 9, "tail --from for the last ten: %v", since(began))

	reader.timeSeek("the last ten", map[*member]uint64{busy: 10})
	reader.timeSeek("those, and five from the very start", map[*member]uint64{busy: 10, early: 5})
	reader.timeSeek("those, and a hundred from all through the history", map[*member]uint64{busy: 10, early: 5, rare: stretches})
}

// timeSeek times "tail --after" with a cursor that lacks each sender's last few messages. Exactly those
// messages must be printed.
func (m *member) timeSeek(what string, lacking map[*member]uint64) {
	end, cursor := node.Cursor{}, node.Cursor{}
	for _, sender := range m.g.members {
		end[sender.id] = sender.status().Published
		cursor[sender.id] = end[sender.id] - lacking[sender]
	}
	m.timeRestart()
	ctx, cancel := withTimeout(m.g.ctx)
	defer cancel()
	began, inOrder := time.Now(), true
	check(readTail(m.Command(ctx, *binary, "tail", "--json", "--no-follow", "--after", cursor.String()), func(l line) {
		inOrder = inOrder && l.Seq == cursor[l.Sender]+1
		cursor[l.Sender] = l.Seq
	}))
	if !inOrder || !maps.Equal(cursor, end) {
		failf("tail --after has a gap or a repeat: it ends at %v, and the history at %v", cursor, end)
	}
	report(since(began) < seekTarget, "tail --after for %s: %v", what, since(began))
}

// retain measures disk use while the group publishes ten times its retain setting, and then while it has no
// quorum.
func retain(g *group) {
	limit := size(*retainMiB << 20)
	for _, m := range g.members {
		m.Flags = append(m.Flags, "--retain", fmt.Sprint(*retainMiB, "MiB"))
	}
	g.start(g.members...)
	var used [2]size
	for half := range used {
		for range 100 {
			g.deliver(int(limit/20/messageSize), g.members[0], g.members...)
			used[half] = max(used[half], diskUse(g.members...))
		}
	}
	report(max(used[0], used[1]) < 2*limit, "retain %v: the largest home peaked at %v while five times that was published, and at %v over five more", limit, used[0], used[1])

	const period = 20 * time.Second
	kill(g.members[2:]...)
	for i := range used {
		ctx, cancel := context.WithTimeout(g.ctx, period)
		err := catch(func() { g.members[0].fill(ctx, 1_000_000) })
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			failf("publishing did not wait for a quorum: %w", err)
		}
		used[i] = diskUse(g.members[:2]...)
	}
	report(used[1] <= used[0], "publishing without a quorum: %v after %v, %v after %v", used[0], period, used[1], 2*period)
}

// copyHistory makes the group deliver a long history as fast as it can. The load then continues while a
// newcomer copies that history.
func copyHistory(g *group) {
	g.start(g.members...)
	total, sender, leaver := 10**messages, g.members[0], g.last()
	usual := float64(total) / g.deliver(total, sender, g.members...).Seconds()
	defer g.background(func(ctx context.Context) { sender.fill(ctx, math.MaxInt) })()
	newcomer := g.newNewcomer()
	g.beginEpoch(change{newcomer: newcomer, leaver: leaver, dead: true})

	before, began := newcomer.status(), time.Now()
	if before.HistoryComplete {
		failf("the copying was over too soon to be timed; give more -messages")
	}
	g.await(rig.Is("done copying", func(s node.Status) bool { return s.HistoryComplete }), newcomer)
	after, took := newcomer.status(), since(began)
	copied, delivered := before.Oldest-after.Oldest, after.Delivered-before.Delivered
	copying, meanwhile := float64(copied)/took.Seconds(), float64(delivered)/took.Seconds()
	report(copying >= usual && after.Oldest == 1, "%d messages copied in %v, down to index %d: %.0f a second (target: the %.0f at which %d were delivered)",
		copied, took, after.Oldest, copying, usual, total)
	report(meanwhile >= usual/2, "meanwhile the group delivered %.0f a second at the newcomer, %.0f%% of its rate (target: 50%%)", meanwhile, 100*meanwhile/usual)
	report(peakMemory(newcomer) <= memoryLimit, "the newcomer's peak memory was %v (target: %v)", peakMemory(newcomer), memoryLimit)
}
