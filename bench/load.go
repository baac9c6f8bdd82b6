package main

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// A driver puts loads on a group. Each load returns once every member has all
// that it published.
type driver struct {
	*ledger
	group group
	// openLoop lifts the window during paced loads.
	openLoop bool
	// allowance is how many more messages a full load may publish before the
	// disk budget is spent.
	allowance atomic.Int64
}

func (d *driver) send(ctx context.Context, c *caller, next call) error {
	msgs, err := d.issue(ctx, c, next)
	if err != nil {
		return err
	}
	return d.publish(ctx, c, msgs)
}

func (d *driver) publish(ctx context.Context, c *caller, msgs [][]byte) error {
	return d.group.publish(ctx, c.number%d.Senders, msgs)
}

// eachCaller runs load in one goroutine per caller.
func (d *driver) eachCaller(ctx context.Context, callers []*caller, load func(context.Context, *caller) error) error {
	g, ctx := errgroup.WithContext(ctx)
	for _, c := range callers {
		g.Go(func() error {
			if err := load(ctx, c); err != nil {
				return err
			}
			return d.drain(ctx, c)
		})
	}
	return g.Wait()
}

// idle has the callers take turns to send one message into a silent group.
func (d *driver) idle(ctx context.Context, length time.Duration) error {
	const leastTurns = 3
	end := time.Now().Add(length)
	for turn := 0; turn < leastTurns || time.Now().Before(end); turn++ {
		c, start := d.callers[turn%len(d.callers)], time.Now()
		if err := d.send(ctx, c, call{count: 1, to: 1, due: start}); err != nil {
			return err
		}
		if err := d.drain(ctx, c); err != nil {
			return err
		}
		// Let late votes and duplicates pass before the next turn.
		pause := min(max(time.Since(start), 2*time.Millisecond), 20*time.Millisecond+d.Delay)
		if err := task.Sleep(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

// full has every caller publish as fast as the system and the window let it.
func (d *driver) full(ctx context.Context, length time.Duration) error {
	offering, stop := context.WithTimeout(ctx, length)
	defer stop()
	return d.eachCaller(ctx, d.callers, func(ctx context.Context, c *caller) error {
		// Every caller makes one call, however short the load.
		for wait := ctx; ; wait = offering {
			msgs, err := d.issue(wait, c, call{count: d.Batch})
			if err != nil {
				return ctx.Err() // nil if only the time is up
			}
			if err := d.publish(ctx, c, msgs); err != nil {
				return err
			}
			if d.allowance.Add(-int64(d.Batch)) <= 0 {
				return nil
			}
		}
	})
}

// A pace is an even load, of which the part after the warm-up is timed.
type pace struct {
	callers        []*caller
	rate           float64 // messages a second, of all callers together
	warmUp, length time.Duration
}

// paced offers messages at an even pace. A message's latency runs from when it was
// due, so a system that holds its caller up is charged for every message that waited
// meanwhile. The load goes on until the last timed message has arrived, so that none
// of them meets a group that is running empty.
func (d *driver) paced(ctx context.Context, p pace) error {
	callers := len(p.callers)
	spacing := max(1, time.Duration(float64(callers)/p.rate*float64(time.Second)))
	gather := min(d.Linger, time.Duration(d.Batch-1)*spacing)
	untimed, timed := int(p.warmUp/spacing), max(1, int(p.length/spacing))
	start, goal := time.Now(), d.timed.Load()+int64(timed*callers)
	offer := func(ctx context.Context, c *caller) error {
		due := start.Add(spacing * time.Duration(c.number) / time.Duration(callers))
		for sent := 0; ; {
			if err := task.Sleep(ctx, time.Until(due)+gather); err != nil || d.timed.Load() >= goal {
				return err
			}
			count := min(1+int(time.Since(due)/spacing), d.Batch)
			next := call{count: count, from: max(0, untimed-sent), to: min(count, untimed+timed-sent), due: due, spacing: spacing}
			if err := d.send(ctx, c, next); err != nil {
				return err
			}
			due = due.Add(time.Duration(count) * spacing)
			sent += count
		}
	}
	return d.eachCaller(ctx, p.callers, func(ctx context.Context, c *caller) error {
		if d.openLoop {
			return d.withoutWindow(ctx, c, func() error { return offer(ctx, c) })
		}
		return offer(ctx, c)
	})
}

// await polls until ready reports true.
func await(ctx context.Context, ready func() bool) error {
	for !ready() {
		if err := task.Sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}
