//go:build linux

package main

import (
	"runtime"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/server"
)

// A gauge is level if it grows by no more than slack. That is less than a leak of one in
// each of a hundred changes, and more than the gauge varies by itself.
type gauge struct {
	name  string
	slack float64
	read  func() float64
}

// processGauges watches the member's next process.
func (m *member) processGauges() []gauge {
	metric := m.serveMetrics()
	return []gauge{
		{"goroutines of a process", 30, func() float64 { return metric("go_goroutines") }},
		{"descriptors of a process", 10, func() float64 { return metric("process_open_fds") }},
		{"resident KiB of a process", 16 << 10, func() float64 { return metric("process_resident_memory_bytes") / (1 << 10) }},
	}
}

// checkLevel compares the gauges after warmUp events with the same after count more. A round
// returns how many events it made.
func (g *group) checkLevel(gauges []gauge, events string, warmUp, count int, round func() int) {
	readAfter := func(count int) (values []float64) {
		for done := 0; done < count; {
			done += round()
		}
		g.sleep(10 * time.Second) // for the streams of the last ceremony, leavers and crossing dials to end
		for _, gauge := range gauges {
			values = append(values, gauge.read())
		}
		return values
	}
	before, after := readAfter(warmUp), readAfter(count)
	for i, gauge := range gauges {
		report(after[i] <= before[i]+gauge.slack, "%s: %.0f after %d %s, %.0f after %d more (target: a growth of at most %.0f)",
			gauge.name, before[i], warmUp, events, after[i], count, gauge.slack)
	}
}

// reconnect watches one member while the others are killed and started again.
func reconnect(g *group) {
	watched, others := g.members[0], g.members[1:]
	g.checkLevel(watched.processGauges()[:2], "reconnections", 30, *reconnections, func() int {
		kill(others...)
		g.start(g.members...)
		g.await(rig.LinkedWith(processes(others)), watched)
		g.deliver(1, watched, others...)
		return len(others)
	})
}

// level watches members through changes. One runs in this process, where its heap and its
// streams can be counted exactly. The watched process is never restarted, so another is timed.
func level(g *group) {
	embedded, watched, restarted := g.members[0], g.members[1], g.members[2]
	h := must(gate.NewHost(embedded.Home))
	defer h.Close()
	n := must(node.Open(g.ctx, embedded.Home, node.WithHost(h)))
	defer n.Close()
	defer must(server.Serve(n)).Close()
	gauges := append(watched.processGauges(),
		gauge{"live heap KiB of an embedded member", 2 << 10, liveHeap},
		gauge{"goroutines of an embedded member", 30, func() float64 { return float64(runtime.NumGoroutine()) }},
		gauge{"streams of an embedded member", 10, func() (count float64) {
			for _, conn := range h.Network().Conns() {
				count += float64(len(conn.GetStreams()))
			}
			return count
		}},
		gauge{"ms from SIGKILL to ready", 100, func() float64 {
			best := rig.Patience
			for range 5 { // as redialling has its jitter
				best = min(best, restarted.timeRestart())
			}
			return float64(best.Milliseconds())
		}},
	)
	g.start(g.members[1:]...)
	g.checkLevel(gauges, "changes", 10, *epochs, g.changeRound)
}

// changeRound makes changes that leave the group at its size, and returns how many.
func (g *group) changeRound() int {
	steps := []struct{ add, remove, dead bool }{
		{add: true, remove: true},
		{}, // a fresh key
		{add: true},
		{remove: true},
		{add: true, remove: true, dead: true},
	}
	for _, step := range steps {
		g.deliver(10, g.members[1], g.members...)
		c := change{dead: step.dead}
		if step.add {
			c.newcomer = g.recruit("", true)
		}
		if step.remove {
			c.leaver = g.last()
		}
		if step.dead {
			kill(c.leaver)
		}
		g.change(c)
	}
	return len(steps)
}

func liveHeap() float64 {
	runtime.GC()
	runtime.GC() // pools are emptied by the second
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc >> 10)
}
