//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// newcomer has the group deliver a long history as fast as it can, and go on so while a
// replacement copies that.
func (t *trial) newcomer(ctx context.Context) error {
	if err := start(ctx, t.members...); err != nil {
		return err
	}
	total := 10 * *messages
	live, err := deliver(ctx, total, t.members...)
	if err != nil {
		return err
	}
	first, leaver := t.members[0], t.last()
	rig.Kill(leaver)
	load := task.NewGroup(ctx)
	defer load.Wait()
	defer load.Stop(nil)
	load.Go(func() {
		_, err := deliver(load.Context(), math.MaxInt, first)
		if load.Context().Err() == nil {
			t.fail(fmt.Errorf("publishing beside the copying: %w", err))
		}
	})
	newcomer, err := t.change(ctx, true, leaver)
	if err != nil {
		return err
	}
	before, err := observe(ctx, newcomer)
	if err != nil {
		return err
	}
	if before.HistoryComplete {
		return errors.New("the copying was over too soon to be timed; give more -messages")
	}
	if err := rig.Await(ctx, []*rig.Member{newcomer}, copied); err != nil {
		return err
	}
	after, err := observe(ctx, newcomer)
	if err != nil {
		return err
	}
	peak, err := rig.PeakMemory(rig.PIDs(newcomer))
	if err != nil {
		return err
	}
	took := after.at.Sub(before.at)
	usual := float64(total) / live.Seconds()
	copying := float64(before.Oldest-after.Oldest) / took.Seconds()
	meanwhile := float64(after.Delivered-before.Delivered) / took.Seconds()
	t.report(copying >= usual && after.Oldest == 1, "%d messages copied in %v, down to index %d: %.0f a second (target: the %.0f at which %d were delivered)",
		before.Oldest-after.Oldest, took.Round(time.Millisecond), after.Oldest, copying, usual, total)
	t.report(meanwhile >= usual/2, "meanwhile the group delivered %.0f a second at the newcomer, %.0f%% of its rate (target: 50%%)", meanwhile, 100*meanwhile/usual)
	t.report(peak <= memoryLimit, "the newcomer's peak memory was %s (target: %s)", mib(peak), mib(memoryLimit))
	return nil
}

type observation struct {
	node.Status
	at time.Time
}

func observe(ctx context.Context, m *rig.Member) (observation, error) {
	status, err := m.Status(ctx)
	return observation{status, time.Now()}, err
}
