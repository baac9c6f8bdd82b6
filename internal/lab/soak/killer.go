//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A stage is how far a member has come in a change.
type stage int

const (
	approval stage = iota
	ceremony
	confirmation
	closing
	copying
	started
	stages
)

var stageNames = [stages]string{"approval", "ceremony", "confirmation", "closing", "copying", "started"}

// glance is short, as some stages last only a few syncs.
const glance = 3 * time.Millisecond

func describeHits(hits [stages]int) string {
	var parts []string
	for at, count := range hits {
		parts = append(parts, fmt.Sprint(count, " ", stageNames[at]))
	}
	return strings.Join(parts, ", ")
}

// A killer deals the blows of one change. Kills on a timer would hold the ceremony up
// until they were spent, so it waits for stages, and strikes at a random moment of each.
// While it runs, nothing else may start or stop a member, or touch the counts of kills.
type killer struct {
	*soak
	rng               *rand.Rand
	present, arrivals []*member
}

// run spends this change's share of the kills that are still owed.
func (k killer) run(ctx context.Context) error {
	changesLeft := max(k.changes-k.made, 1)
	owed := max((k.kills-k.killed+changesLeft-1)/changesLeft, 1)
	everyone := len(k.present) + len(k.arrivals)
	var sizes []int
	var targets []stage
	for owed > 0 {
		size := 1
		if roll := k.rng.IntN(10); roll == 0 {
			size = everyone
		} else if roll < 3 {
			size += k.rng.IntN(everyone)
		}
		aims := []stage{approval, ceremony, ceremony, confirmation, closing, closing, closing, copying, copying}
		sizes, targets, owed = append(sizes, size), append(targets, aims[k.rng.IntN(len(aims))]), owed-size
	}
	slices.Sort(targets)
	for i, target := range targets {
		if err := k.strikeAt(ctx, target, sizes[i]); err != nil {
			return err
		}
	}
	return rig.Start(ctx, processes(slices.Concat(k.present, k.arrivals))...)
}

// strikeAt kills one member once that has reached a stage, and others with it.
func (k killer) strikeAt(ctx context.Context, target stage, size int) error {
	everyone := slices.Concat(k.present, k.arrivals)
	choice := everyone
	switch {
	case target == copying && len(k.arrivals) > 0:
		choice = k.arrivals
	case target == confirmation || target == closing:
		choice = k.present
	}
	first := choice[k.rng.IntN(len(choice))]
	at, err := k.awaitStage(ctx, first, target)
	if err != nil {
		return err
	}
	victims := processes(append(shuffled(k.rng, without(everyone, first))[:size-1], first))
	rig.Kill(victims...)
	k.hits[at]++
	k.killed += size
	if size == len(everyone) {
		k.blackouts++
	}
	if k.rng.IntN(5) == 0 { // once more, while it recovers
		if err := errors.Join(first.Launch(), k.linger(ctx, 200*time.Millisecond)); err != nil {
			return err
		}
		rig.Kill(first.Member)
		k.killed++
	}
	err = k.linger(ctx, 300*time.Millisecond)
	for _, m := range victims {
		err = errors.Join(err, m.Launch())
	}
	return err
}

// fell leaves its victim dead. It waits for another member's mandate, as the change
// might else depend on what only the victim knows.
func (k killer) fell(ctx context.Context, victim, witness *member) error {
	_, err := k.awaitStage(ctx, witness, closing)
	rig.Kill(victim.Member)
	k.killed++
	return err
}

// awaitStage returns a random moment after it has seen the member at a stage, or past it.
func (k killer) awaitStage(ctx context.Context, m *member, target stage) (stage, error) {
	for {
		at, err := k.stageOf(ctx, m)
		if err == nil && at >= target {
			return at, k.linger(ctx, 10*time.Millisecond)
		}
		if task.Sleep(ctx, glance) != nil {
			return 0, errors.Join(fmt.Errorf("%s never came to the stage %q: %w", m.Name, stageNames[target], context.Cause(ctx)), err)
		}
	}
}

func (k killer) linger(ctx context.Context, longest time.Duration) error {
	return task.Sleep(ctx, time.Duration(k.rng.Int64N(int64(longest))))
}

// stageOf also looks for blame, as a node's count of faults ends with its process.
func (k killer) stageOf(ctx context.Context, m *member) (stage, error) {
	report, err := m.Report(ctx)
	if err != nil {
		return 0, err
	}
	if err := k.blameIn(report.Status); err != nil {
		k.fail(err)
	}
	switch {
	case report.Ceremony != nil:
		return ceremony, nil
	case !report.HistoryComplete:
		return copying, nil
	case report.Epoch == k.epoch || report.Left:
		return started, nil
	}
	at := approval
	for _, p := range report.Proposals {
		at = max(at, stage(slices.Index(stageNames[:], p.Stage)))
	}
	return at, nil
}
