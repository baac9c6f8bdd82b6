//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// proveEvery is how many blows may fall before the group must show that it still works.
const proveEvery = 8

type soak struct {
	settings
	dir      string
	lifetime context.Context // of the run, which fail ends
	fail     func(error)
	ledger   *audit.Ledger
	shown    chan struct{} // a tail has just printed a message
	rng      *rand.Rand

	members []*member // those in the group that should be running
	hostile string    // the name of the one that may be blamed, if any

	mu     sync.Mutex
	roster []*member // all that there have been, by number

	killed, blackouts, frozen, cut int
	changeTally
}

func run(ctx context.Context, cfg settings, dir string) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s := &soak{
		settings: cfg, dir: dir, lifetime: ctx, fail: fail,
		ledger: audit.New(0), shown: make(chan struct{}), rng: rand.New(rand.NewPCG(cfg.seed, 0)),
	}
	defer func() {
		for _, m := range s.roster {
			m.switchOff()
			m.proxy.close()
		}
	}()
	err := s.try(ctx)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil {
		s.saveStatuses(ctx)
	}
	return err
}

func (s *soak) try(ctx context.Context) error {
	if err := s.form(ctx); err != nil {
		return err
	}
	s.startPublishing(s.members...)
	var trials []func(context.Context) error
	if s.release != "" {
		trials = append(trials, s.upgrade)
	}
	if s.changes > 0 {
		trials = append(trials, s.changeMembers)
	}
	if len(trials) == 0 {
		trials = append(trials, s.maltreat)
	}
	for _, trial := range trials {
		if err := trial(ctx); err != nil {
			return err
		}
	}
	return s.judge(ctx)
}

// maltreat deals the group blows until the run is long enough.
func (s *soak) maltreat(ctx context.Context) error {
	began := time.Now()
	for reported := began; time.Since(began) < s.duration || s.killed < s.kills; {
		if time.Since(reported) > time.Minute {
			reported = time.Now()
			s.report(began)
		}
		if err := s.prove(ctx); err != nil {
			return err
		}
		for range proveEvery {
			if err := errors.Join(s.pause(ctx, 2*time.Second), s.checkBlame(ctx), s.strike(ctx)); err != nil {
				return err
			}
		}
	}
	s.report(began)
	return nil
}

func (s *soak) report(began time.Time) {
	fmt.Printf("%v: %d kills (all at once %d times), %d freezes, %d connections cut, %d messages shown\n",
		time.Since(began).Round(time.Second), s.killed, s.blackouts, s.frozen, s.cut, s.ledger.Next(0)-1)
}

func (s *soak) pause(ctx context.Context, longest time.Duration) error {
	return task.Sleep(ctx, time.Duration(s.rng.Int64N(int64(longest))))
}

func (s *soak) pick(count int) []*member { return shuffled(s.rng, s.members)[:count] }

func shuffled[T any](rng *rand.Rand, items []T) []T {
	items = slices.Clone(items)
	rng.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	return items
}

// strike deals one blow, and leaves every member running but perhaps far behind.
func (s *soak) strike(ctx context.Context) error {
	several := 1 + s.rng.IntN(len(s.members))
	switch roll := s.rng.IntN(10); {
	case roll < 3:
		return s.kill(ctx, processes(s.pick(1)))
	case roll < 5:
		return s.kill(ctx, processes(s.pick(several)))
	case roll < 6:
		return s.kill(ctx, processes(s.members))
	case roll < 7:
		return s.freeze(ctx, processes(s.pick(min(several, 2))))
	}
	for _, m := range s.pick(several) {
		s.cut += m.proxy.cut()
	}
	return nil
}

func (s *soak) kill(ctx context.Context, victims []*rig.Member) error {
	rig.Kill(victims...)
	s.killed += len(victims)
	if len(victims) == len(s.members) {
		s.blackouts++
	}
	if s.rng.IntN(4) == 0 { // once more, while it recovers
		if err := errors.Join(victims[0].Launch(), s.pause(ctx, 200*time.Millisecond)); err != nil {
			return err
		}
		rig.Kill(victims[0])
		s.killed++
	}
	if err := s.pause(ctx, 1500*time.Millisecond); err != nil {
		return err
	}
	return rig.Start(ctx, victims...)
}

// freeze lasts now and then until the others have taken the victims for dead.
func (s *soak) freeze(ctx context.Context, victims []*rig.Member) error {
	s.frozen += len(victims)
	return errors.Join(rig.Freeze(victims...), s.pause(ctx, 10*time.Second), rig.Thaw(victims...))
}

// checkBlame runs before every blow, as a node's count of faults ends with its process.
func (s *soak) checkBlame(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	for _, m := range s.members {
		status, err := m.Status(ctx)
		if err != nil {
			return fmt.Errorf("status of %s: %w", m.Name, err)
		}
		if err := s.blameIn(status); err != nil {
			return err
		}
	}
	return s.ledger.Err()
}

func (s *soak) blameIn(status node.Status) error {
	for _, other := range status.Members {
		if other.Faults > 0 && other.Name != s.hostile {
			return fmt.Errorf("%s blames %s: %s", status.Name, other.Name, other.LastFault)
		}
	}
	return nil
}

// prove has every member deliver a new message of its own, and its tail show that.
func (s *soak) prove(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	for _, m := range s.members {
		seq, err := s.attempt(ctx, m, 1, 0)
		if err == nil {
			err = m.AwaitDelivery(ctx, seq)
		}
		if err != nil {
			return fmt.Errorf("%s is stuck: %w", m.Name, err)
		}
		if err := s.awaitTail(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

func (s *soak) awaitTail(ctx context.Context, m *member) error {
	status, err := m.Status(ctx)
	if err != nil {
		return err
	}
	return m.await(ctx, func(context.Context, *rig.Member) error {
		if shown := s.ledger.Next(m.number) - 1; shown < status.Delivered {
			return errors.Join(fmt.Errorf("its tail has shown %d of %d", shown, status.Delivered), s.ledger.Err())
		}
		return nil
	})
}

// rest stops the load, and waits until every member has delivered all of it.
func (s *soak) rest(ctx context.Context) error {
	for _, m := range s.members {
		m.stopPublishing()
	}
	if err := s.prove(ctx); err != nil {
		return err
	}
	// The last proof was published after all else had been delivered somewhere.
	last, err := s.members[len(s.members)-1].Status(ctx)
	if err != nil {
		return err
	}
	return errors.Join(rig.Await(ctx, processes(s.members), rig.Delivered(last.Delivered)), s.checkBlame(ctx))
}

// judge lets the group come to rest, and reads every history again after a last crash.
func (s *soak) judge(ctx context.Context) error {
	if err := s.rest(ctx); err != nil {
		return err
	}
	rig.Kill(processes(s.members)...)
	for _, m := range s.members {
		if err := rig.Start(ctx, m.Member); err != nil {
			return err
		}
		for _, binary := range s.binaries() {
			last, err := s.tail(ctx, binary, m, "--no-follow")
			if err != nil {
				return err
			}
			s.ledger.Holds(m.number, 1, last)
		}
		if err := s.noteEpochs(ctx, m); err != nil {
			return err
		}
	}
	totals, err := s.ledger.Check()
	if err == nil {
		fmt.Printf("every promise held: %v\n", totals)
	}
	return err
}
