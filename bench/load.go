package main

import (
	"context"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// A driver applies loads to a group. Each load returns only when every member has received everything that
// was published, so a message that still waits in a queue does not count as sent.
type driver struct {
	*auditor
	publish publisher
}

func (d *driver) send(ctx context.Context, c *stream, next call) error {
	msgs, err := d.issue(ctx, c, next)
	if err != nil {
		return err
	}
	return d.publish(ctx, c.caller, msgs)
}

// eachCaller runs load in one goroutine for each of the streams.
func (d *driver) eachCaller(ctx context.Context, streams []*stream, load func(context.Context, *stream) error) error {
	g, ctx := errgroup.WithContext(ctx)
	for _, c := range streams {
		g.Go(func() error {
			if err := load(ctx, c); err != nil {
				return err
			}
			return d.drain(ctx, c)
		})
	}
	return g.Wait()
}

// idle measures the latency of an idle group. The callers take turns to send one message, and each waits
// until the previous message has arrived everywhere.
func (d *driver) idle(ctx context.Context, length time.Duration) error {
	const leastTurns = 3
	end := time.Now().Add(length)
	for turn := 0; turn < leastTurns || time.Now().Before(end); turn++ {
		c, start := d.streams[turn%len(d.streams)], time.Now()
		if err := d.send(ctx, c, call{count: 1, to: 1, due: start}); err != nil {
			return err
		}
		if err := d.drain(ctx, c); err != nil {
			return err
		}
		// Let late votes and duplicates pass before the next turn.
		pause := min(max(time.Since(start), 2*time.Millisecond), 20*time.Millisecond+d.delay)
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

// full has every caller publish as fast as the system and the window let it.
func (d *driver) full(ctx context.Context, length time.Duration) error {
	offering, stop := context.WithTimeout(ctx, length)
	defer stop()
	return d.eachCaller(ctx, d.streams, func(ctx context.Context, c *stream) error {
		// Every caller makes one call, however short the load.
		for wait := ctx; ; wait = offering {
			msgs, err := d.issue(wait, c, call{count: d.batch})
			if err != nil {
				return ctx.Err() // nil if only the time is up
			}
			if err := d.publish(ctx, c.caller, msgs); err != nil {
				return err
			}
		}
	})
}

// A pace describes a load at a constant rate. Only the messages after the warm-up are timed.
type pace struct {
	streams        []*stream
	rate           int // messages a second, from all its callers together
	warmUp, length time.Duration
}

// maxLag is how far a caller may fall behind its pace before the load is given up.
const maxLag = 2 * time.Second

// paced offers messages at a constant rate, and reports whether the system kept up. A message's latency is
// measured from when it was due, so a system that blocks its caller is charged for every message that had to
// wait meanwhile. The load continues until the last timed message has arrived, so that no timed message
// benefits from a group that is draining.
func (d *driver) paced(ctx context.Context, p pace) (keptUp bool, err error) {
	callers := len(p.streams)
	spacing := max(1, time.Duration(callers)*time.Second/time.Duration(p.rate))
	var coalesce time.Duration
	if d.coalesces {
		// GossipSub's work for signatures and duplicates grows with n². Sending each message as soon as it is
		// due would fill the cores at any load, so wait a little, and send several messages in one publish.
		coalesce = min(time.Duration(d.n*d.n)*time.Millisecond/4, time.Duration(d.batch-1)*spacing)
	}
	untimed, timed := int(p.warmUp/spacing), max(1, int(p.length/spacing))
	start, goal := time.Now(), d.timed.Load()+int64(timed*callers)
	var behind atomic.Bool
	err = d.eachCaller(ctx, p.streams, func(ctx context.Context, c *stream) error {
		due := start.Add(spacing * time.Duration(c.caller) / time.Duration(callers))
		for sent := 0; ; {
			if time.Since(due) > maxLag {
				behind.Store(true)
			}
			if err := sleep(ctx, time.Until(due)+coalesce); err != nil || d.timed.Load() >= goal || behind.Load() {
				return err
			}
			count := min(1+int(time.Since(due)/spacing), d.batch)
			next := call{count: count, from: max(0, untimed-sent), to: min(count, untimed+timed-sent), due: due, spacing: spacing}
			if err := d.send(ctx, c, next); err != nil {
				return err
			}
			due = due.Add(time.Duration(count) * spacing)
			sent += count
		}
	})
	return !behind.Load(), err
}
