//go:build linux

package main

import (
	"context"
	encoding "encoding/binary"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/delay"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

const probeSpell = time.Second // before and after a change

// probeEvery follows the cost of a batch, which all members pay on one machine. A pause may
// be longer than the longest wait by that much.
func probeEvery(members int) time.Duration { return time.Duration(members*members) * time.Millisecond }

// pauseWithin times replacements of a running member and of a dead one. No other can be
// down, as the new key needs all that stay.
func pauseWithin(target, oneWay time.Duration) func(*trial, context.Context) error {
	return func(t *trial, ctx context.Context) error {
		if oneWay > 0 {
			t.proxy = delay.New(oneWay)
			defer t.proxy.Close()
		}
		for _, m := range t.members {
			if err := t.delayLinksTo(m); err != nil {
				return err
			}
		}
		if err := start(ctx, t.members...); err != nil {
			return err
		}
		every := probeEvery(len(t.members))
		for _, leaver := range []string{"running", "dead"} {
			var longest, usual []time.Duration
			for range *pauses {
				waits, err := t.timeReplacement(ctx, leaver == "dead")
				if err != nil {
					return err
				}
				slices.Sort(waits)
				longest, usual = append(longest, slices.Max(waits)), append(usual, waits[len(waits)/2])
			}
			t.report(slices.Max(longest)+every < target, "n = %d, links of %v, a %s member replaced: longest waits %v (target: under %v); usual wait %v, with a message every %v",
				len(t.members), oneWay, leaver, longest, target, slices.Min(usual), every)
		}
		return nil
	}
}

// timeReplacement returns how long each message took to reach each member that stays.
func (t *trial) timeReplacement(ctx context.Context, dead bool) ([]time.Duration, error) {
	if err := rig.AwaitLinks(ctx, t.members...); err != nil {
		return nil, err
	}
	staying, leaver := slices.Clone(t.members[:len(t.members)-1]), t.last()
	if dead {
		rig.Kill(leaver)
	}
	return probe(ctx, staying, func(ctx context.Context) error {
		newcomer, err := t.change(ctx, true, leaver)
		if err != nil {
			return err
		}
		if err := rig.Await(ctx, []*rig.Member{newcomer}, copied); err != nil {
			return err
		}
		if err := t.dismiss(ctx, leaver); err != nil {
			return err
		}
		if err := rig.AwaitLinks(ctx, t.members...); err != nil || t.proxy == nil {
			return err
		}
		return t.checkDelayed(ctx)
	})
}

// probe has the members publish in turn around an event, and returns the time from each
// call until each member's reader had the message. No call waits for the one before.
func probe(ctx context.Context, members []*rig.Member, event func(context.Context) error) (waits []time.Duration, err error) {
	status, err := members[0].Status(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	tasks, ctx := errgroup.WithContext(ctx)
	began, over := time.Now(), make(chan struct{})
	var mu sync.Mutex
	for _, m := range members {
		tasks.Go(func() error {
			seen, err := readProbes(ctx, m, status.Delivered+1, began)
			mu.Lock()
			defer mu.Unlock()
			waits = append(waits, seen...)
			return err
		})
	}
	tasks.Go(func() error { return sendProbes(ctx, members, began, over) })
	tasks.Go(func() error {
		defer close(over)
		if err := task.Sleep(ctx, probeSpell); err != nil {
			return err
		}
		if err := event(ctx); err != nil {
			return err
		}
		return task.Sleep(ctx, probeSpell)
	})
	err = tasks.Wait()
	return waits, err
}

// sendProbes ends with an empty message, which comes after all the others everywhere.
func sendProbes(ctx context.Context, members []*rig.Member, began time.Time, over <-chan struct{}) error {
	var calls errgroup.Group
	ticker := time.NewTicker(probeEvery(len(members) + 1))
	defer ticker.Stop()
	for turn := 0; ; turn++ {
		select {
		case <-ticker.C:
		case <-over:
			if err := calls.Wait(); err != nil {
				return err
			}
			_, err := members[0].Publish(ctx, nil)
			return err
		}
		m, message := members[turn%len(members)], make([]byte, messageSize)
		encoding.BigEndian.PutUint64(message, uint64(time.Since(began)))
		calls.Go(func() error {
			seq, err := m.Publish(ctx, message)
			if err != nil {
				return err
			}
			return m.AwaitDelivery(ctx, seq)
		})
	}
}

func readProbes(ctx context.Context, m *rig.Member, from uint64, began time.Time) (waits []time.Duration, err error) {
	for message, err := range m.Messages(ctx, from) {
		if err != nil || len(message.Data) == 0 {
			return waits, err
		}
		waits = append(waits, since(began.Add(time.Duration(encoding.BigEndian.Uint64(message.Data)))))
	}
	return waits, ctx.Err()
}
