//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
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
	spent, err := cpuOf(t.members)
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
	running := slices.DeleteFunc(slices.Clone(t.members), func(m *rig.Member) bool { return m == leaver })
	before, err := observe(ctx, running)
	if err != nil {
		return err
	}
	if before.HistoryComplete {
		return errors.New("the copying was over too soon to be timed; give more -messages")
	}
	if err := rig.Await(ctx, []*rig.Member{newcomer}, copied); err != nil {
		return err
	}
	after, err := observe(ctx, running)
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
	perDelivery := spent / time.Duration(total)
	rest := after.cpu - before.cpu - perDelivery*time.Duration(after.Delivered-before.Delivered)
	fmt.Printf("        CPU time of all members: %v for each message delivered, about %v for each copied\n", perDelivery, rest/time.Duration(before.Oldest-after.Oldest))
	return nil
}

type observation struct {
	node.Status // of the newcomer
	at          time.Time
	cpu         time.Duration // of all
}

func observe(ctx context.Context, members []*rig.Member) (observation, error) {
	status, err := members[len(members)-1].Status(ctx)
	if err != nil {
		return observation{}, err
	}
	cpu, err := cpuOf(members)
	return observation{status, time.Now(), cpu}, err
}

func cpuOf(members []*rig.Member) (total time.Duration, err error) {
	times, err := rig.CPUTimes(rig.PIDs(members...))
	for _, spent := range times {
		total += spent
	}
	return total, err
}
