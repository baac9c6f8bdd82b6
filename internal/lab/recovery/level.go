//go:build linux

package main

import (
	"context"
	"fmt"
	"runtime"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// A round of changes leaves the group at its size.
var round = []struct{ add, remove, dead bool }{
	{add: true, remove: true},
	{}, // a fresh key
	{add: true},
	{remove: true},
	{add: true, remove: true, dead: true},
}

// A gauge is level if it grows by no more than slack. That is less than a leak of one in
// each of a hundred changes, and more than the gauge varies by itself.
type gauge struct {
	name  string
	slack float64
	read  func() (float64, error)
}

// level compares members after two rounds of changes with the same members after many more.
// One runs in this process, where its heap and its streams can be counted exactly. The
// watched process is never restarted, so another is timed for that.
func (t *trial) level(ctx context.Context) error {
	embedded, watched, restarted := t.members[0], t.members[1], t.members[2]
	t.members = t.members[1:]
	h, err := gate.NewHost(embedded.Home)
	if err != nil {
		return err
	}
	defer h.Close()
	n, err := node.Open(ctx, embedded.Home, node.WithHost(h))
	if err != nil {
		return err
	}
	defer n.Close()
	t.embedded = []approver{n}
	watched.ServeMetrics()
	if err := start(ctx, t.members...); err != nil {
		return err
	}
	metric := func(name string, unit float64) func() (float64, error) {
		return func() (float64, error) {
			value, err := watched.Metric(ctx, name)
			return value / unit, err
		}
	}
	gauges := []gauge{
		{"resident KiB of a process", 16 << 10, metric("process_resident_memory_bytes", 1<<10)},
		{"goroutines of a process", 30, metric("go_goroutines", 1)},
		{"descriptors of a process", 10, metric("process_open_fds", 1)},
		{"live heap KiB of an embedded member", 2 << 10, liveHeap},
		{"goroutines of an embedded member", 30, func() (float64, error) { return float64(runtime.NumGoroutine()), nil }},
		{"streams of an embedded member", 10, func() (float64, error) { return countStreams(h), nil }},
		{"ms from SIGKILL to ready", 100, func() (float64, error) { return timeRestart(ctx, restarted) }},
	}
	warmUp := 2 * len(round)
	before, err := t.readAfter(ctx, warmUp, gauges)
	if err != nil {
		return err
	}
	after, err := t.readAfter(ctx, *changes, gauges)
	if err != nil {
		return err
	}
	for i, g := range gauges {
		t.report(after[i] <= before[i]+g.slack, "%s: %.0f in epoch %d, %.0f in epoch %d (target: at most %.0f more)",
			g.name, before[i], warmUp, after[i], n.Status().Epoch, g.slack)
	}
	return nil
}

// readAfter makes at least that many changes, in whole rounds, and then reads the gauges.
func (t *trial) readAfter(ctx context.Context, changes int, gauges []gauge) ([]float64, error) {
	for done := 0; done < changes; done += len(round) {
		if err := t.changeRound(ctx); err != nil {
			return nil, fmt.Errorf("in the round after %d changes: %w", done, err)
		}
	}
	err := task.Sleep(ctx, 10*time.Second) // for the last ceremony's and the leavers' streams to end
	values := make([]float64, len(gauges))
	for i := 0; i < len(gauges) && err == nil; i++ {
		values[i], err = gauges[i].read()
	}
	return values, err
}

func (t *trial) changeRound(ctx context.Context) error {
	for _, step := range round {
		if _, err := deliver(ctx, 10, t.members...); err != nil {
			return err
		}
		var leaver *rig.Member
		if step.remove {
			leaver = t.last()
		}
		if step.dead {
			rig.Kill(leaver)
		}
		_, err := t.change(ctx, step.add, leaver)
		if err == nil && step.remove {
			err = t.dismiss(ctx, leaver)
		}
		if err == nil {
			err = rig.Await(ctx, t.members, copied)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func liveHeap() (float64, error) {
	runtime.GC()
	runtime.GC() // pools are emptied by the second
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc >> 10), nil
}

func countStreams(h *gate.Host) (count float64) {
	for _, conn := range h.Network().Conns() {
		count += float64(len(conn.GetStreams()))
	}
	return count
}

// timeRestart returns the best of five, in milliseconds, as redialling has its jitter.
func timeRestart(ctx context.Context, m *rig.Member) (float64, error) {
	best := rig.Patience
	for range 5 {
		rig.Kill(m)
		began := time.Now()
		if err := start(ctx, m); err != nil {
			return 0, err
		}
		best = min(best, since(began))
	}
	return float64(best.Milliseconds()), nil
}
