//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

const (
	messageSize = 256
	memoryLimit = 256 << 20
)

func start(ctx context.Context, members ...*rig.Member) error {
	if err := rig.Start(ctx, members...); err != nil {
		return err
	}
	return rig.Await(ctx, members, rig.Ready)
}

// deliver has the first of the members publish count messages as fast as it can, and
// returns how long it took until all of them had delivered those.
func deliver(ctx context.Context, count int, members ...*rig.Member) (time.Duration, error) {
	began, message := time.Now(), make([]byte, messageSize)
	var batch [][]byte
	var last uint64
	for ; count > 0; count -= len(batch) {
		batch = slices.Repeat([][]byte{message}, min(count, *batchSize, node.MaxBatchMessages, node.MaxBatchSize/messageSize))
		first, err := members[0].PublishBatch(ctx, batch)
		if err != nil {
			return 0, err
		}
		last = first + uint64(len(batch)) - 1
	}
	err := rig.Await(ctx, members, rig.Delivered(last))
	return since(began), err
}

// catchUp times a member that missed a run of messages, from the start of its process:
// once with their sender present, and once with it gone.
func (t *trial) catchUp(ctx context.Context) error {
	present, late := t.members[:3], t.members[3]
	for round, sender := range []string{"present", "gone"} {
		rig.Kill(late)
		if err := start(ctx, present...); err != nil {
			return err
		}
		live, err := deliver(ctx, *messages, present...)
		if err != nil {
			return err
		}
		peak, err := rig.PeakMemory(rig.PIDs(present...))
		if err != nil {
			return err
		}
		running := t.members[round:]
		rig.Kill(t.members[:round]...)
		began := time.Now()
		if err := errors.Join(late.Launch(), rig.Await(ctx, []*rig.Member{late}, rig.Delivered(uint64((round+1)**messages)))); err != nil {
			return err
		}
		took := since(began)
		after, err := rig.PeakMemory(rig.PIDs(running...))
		if err != nil {
			return err
		}
		t.report(took <= live, "sender %s: %d messages delivered in %v, caught up in %v", sender, *messages, live, took)
		t.report(max(peak, after) <= memoryLimit, "sender %s: peak memory of any member %s", sender, mib(max(peak, after)))
	}
	return nil
}

// history compares processes that have delivered one run of messages with the same
// processes after ten.
func (t *trial) history(ctx context.Context) error {
	if err := start(ctx, t.members...); err != nil {
		return err
	}
	var peaks [2]int64
	for i, count := range []int{*messages, 9 * *messages} {
		_, err := deliver(ctx, count, t.members...)
		if err != nil {
			return err
		}
		if peaks[i], err = rig.PeakMemory(rig.PIDs(t.members...)); err != nil {
			return err
		}
	}
	total, m := 10**messages, t.members[1]
	disk, err := rig.DiskUse(m)
	if err != nil {
		return err
	}
	t.report(peaks[1] <= min(peaks[0]*6/5, memoryLimit), "peak memory %s after %d messages, %s after %d, which take %s on disk",
		mib(peaks[0]), *messages, mib(peaks[1]), total, mib(disk))

	rig.Kill(m)
	began := time.Now()
	if err := start(ctx, m); err != nil {
		return err
	}
	t.report(since(began) < 2*time.Second, "ready %v after SIGKILL", since(began))

	began = time.Now()
	out, err := m.Command(ctx, m.Binary, "tail", "--no-follow", "--from", fmt.Sprint(total-9)).Output()
	t.report(since(began) < 500*time.Millisecond && bytes.Count(out, []byte("\n")) == 10, "tail of the last ten in %v", since(began))
	return err
}

// retain publishes ten times the setting, and then leaves the group without a quorum.
func (t *trial) retain(ctx context.Context) error {
	limit := *retain << 20
	for _, m := range t.members {
		m.Flags = []string{"--retain", fmt.Sprint(*retain, "MiB")}
	}
	if err := start(ctx, t.members...); err != nil {
		return err
	}
	var peaks [2]int64
	for half := range peaks {
		for range 100 {
			if _, err := deliver(ctx, int(limit/20/messageSize), t.members...); err != nil {
				return err
			}
			used, err := rig.DiskUse(t.members...)
			if err != nil {
				return err
			}
			peaks[half] = max(peaks[half], used)
		}
	}
	t.report(slices.Max(peaks[:]) < 2*limit, "retain %s: the largest home peaked at %s while five times that was published, and at %s over five more",
		mib(limit), mib(peaks[0]), mib(peaks[1]))
	return t.starve(ctx)
}

func (t *trial) starve(ctx context.Context) error {
	const spell = 20 * time.Second
	rig.Kill(t.members[2:]...)
	var used [2]int64
	for i := range used {
		trying, cancel := context.WithTimeout(ctx, spell)
		_, err := deliver(trying, *messages, t.members[0])
		cancel()
		if !errors.Is(err, context.DeadlineExceeded) {
			return errors.Join(errors.New("publishing did not wait for a quorum"), err)
		}
		if used[i], err = rig.DiskUse(t.members[:2]...); err != nil {
			return err
		}
	}
	t.report(used[1] <= used[0], "publishing without a quorum: %s after %v, %s after %v", mib(used[0]), spell, mib(used[1]), 2*spell)
	return nil
}

// reconnect watches one member while the others are killed and started again.
func (t *trial) reconnect(ctx context.Context) error {
	watched, others := t.members[0], t.members[1:]
	watched.ServeMetrics()
	var counts [2]handles
	for i, count := range []int{10 * len(others), *reconnects} { // the first is to warm up
		for done := 0; done < count; done += len(others) {
			rig.Kill(others...)
			if err := errors.Join(start(ctx, t.members...), rig.Await(ctx, t.members[:1], rig.LinkedWith(others))); err != nil {
				return err
			}
			if _, err := deliver(ctx, 1, t.members...); err != nil {
				return err
			}
		}
		err := task.Sleep(ctx, 10*time.Second) // for the losers among crossing dials to end
		if err != nil {
			return err
		}
		if counts[i], err = countHandles(ctx, watched); err != nil {
			return err
		}
	}
	// Two members may or may not have a second connection, so the counts vary a little.
	before, after := counts[0], counts[1]
	t.report(after.goroutines <= before.goroutines+30 && after.descriptors <= before.descriptors+10,
		"across %d reconnections: %.0f goroutines, then %.0f; %.0f descriptors, then %.0f",
		*reconnects, before.goroutines, after.goroutines, before.descriptors, after.descriptors)
	return nil
}

type handles struct{ goroutines, descriptors float64 }

func countHandles(ctx context.Context, m *rig.Member) (h handles, err error) {
	if h.goroutines, err = m.Metric(ctx, "go_goroutines"); err != nil {
		return h, err
	}
	h.descriptors, err = m.Metric(ctx, "process_open_fds")
	return h, err
}
