//go:build linux

package main

import (
	"os"
	"runtime"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/server"
)

// A gauge is a quantity, such as the number of goroutines, that must not grow by more than slack. slack is
// large enough to cover the quantity's normal variation, and small enough to reveal a leak of one unit in each
// of a hundred changes of members.
type gauge struct {
	name  string
	slack float64
	read  func() float64
}

// findLeaks watches a member through many changes, for leaks that closing the node would hide. The member
// runs in this process, where its heap and streams can be counted. The scenario also times another member's
// restart.
func findLeaks(g *group) {
	const warmUp = 10 // changes
	watched, restarted := g.members[0], g.members[2]
	h := must(gate.NewHost(watched.Home))
	defer h.Close()
	n := must(node.Open(g.ctx, watched.Home, node.WithHost(h)))
	defer n.Close()
	defer must(server.Serve(n)).Close()
	gauges := []gauge{
		{"live heap KiB", 2 << 10, liveHeap},
		{"goroutines", 30, func() float64 { return float64(runtime.NumGoroutine()) }},
		{"descriptors", 10, func() float64 { return float64(len(must(os.ReadDir("/proc/self/fd")))) }},
		{"streams", 10, func() (count float64) {
			for _, conn := range h.Network().Conns() {
				count += float64(len(conn.GetStreams()))
			}
			return count
		}},
		{"ms from SIGKILL to ready", 100, func() float64 {
			best := rig.Timeout
			for range 5 { // take the best of five, since redialling has jitter
				best = min(best, restarted.timeRestart())
			}
			return float64(best.Milliseconds())
		}},
	}
	readAfter := func(changes uint64) (values []float64) {
		for end := g.epoch + changes; g.epoch < end; {
			g.changeRound()
		}
		// Let leftover streams end: those of the last ceremony, of leavers, and of members that dialled each
		// other at once.
		g.sleep(10 * time.Second)
		for _, gauge := range gauges {
			values = append(values, gauge.read())
		}
		return values
	}
	g.start(g.members[1:]...)
	before, after := readAfter(warmUp), readAfter(uint64(*epochs))
	for i, gauge := range gauges {
		report(after[i] <= before[i]+gauge.slack, "%s: %.0f after %d changes, %.0f after %d (target: a growth of at most %.0f)",
			gauge.name, before[i], warmUp, after[i], g.epoch, gauge.slack)
	}
}

// changeRound makes one change of each kind, which leaves the group at its size.
func (g *group) changeRound() {
	g.deliver(10, g.members[1], g.members...)
	g.change(change{newcomer: g.newNewcomer(), leaver: g.last()})
	g.change(change{})
	g.change(change{newcomer: g.newNewcomer()})
	g.deliver(10, g.members[1], g.members...)
	g.change(change{leaver: g.last()})
	g.change(change{newcomer: g.newNewcomer(), leaver: g.last(), dead: true})
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // the second collection empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc >> 10)
}
