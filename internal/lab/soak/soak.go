//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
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
	members []*rig.Member
	proxies []*proxy
	ledger  *audit.Ledger
	shown   chan struct{} // a tail has just printed a message
	rng     *rand.Rand

	killed, blackouts, frozen, cut int
}

func run(ctx context.Context, cfg settings, dir string) (err error) {
	ctx, fail := context.WithCancelCause(ctx)
	s := &soak{settings: cfg, ledger: audit.New(cfg.nodes), shown: make(chan struct{}), rng: rand.New(rand.NewPCG(cfg.seed, 0))}
	var tails sync.WaitGroup
	defer func() {
		fail(nil)
		tails.Wait()
		for _, p := range s.proxies {
			p.close()
		}
	}()
	if s.members, err = rig.New(ctx, cfg.binaries()[0], dir, cfg.nodes, fail); err != nil {
		return err
	}
	defer rig.Kill(s.members...)
	if err := s.start(ctx); err != nil {
		return err
	}
	for member := range s.members {
		for _, binary := range cfg.binaries() {
			tails.Go(func() {
				_, err := s.tail(ctx, binary, member)
				fail(errors.Join(errors.New("a following tail ended"), err))
			})
		}
	}
	trial := s.maltreat
	if cfg.release != "" {
		trial = s.upgrade
	}
	err = trial(ctx)
	if err == nil {
		err = s.judge(ctx)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (s *soak) start(ctx context.Context) error {
	for _, m := range s.members {
		p, err := startProxy(ctx, rig.Addr(m.Port), rig.Addr(m.Spare))
		if err != nil {
			return err
		}
		s.proxies = append(s.proxies, p)
		m.Flags = []string{"--listen", fmt.Sprint("/ip4/127.0.0.1/tcp/", m.Spare)}
	}
	return rig.Start(ctx, s.members...)
}

// maltreat keeps the group under load, and deals it blows until the run is long enough.
func (s *soak) maltreat(ctx context.Context) error {
	for member := range s.members {
		stop := s.startPublishing(ctx, member)
		defer stop()
	}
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

func (s *soak) pick(count int) (members []*rig.Member) {
	for _, i := range s.rng.Perm(len(s.members))[:count] {
		members = append(members, s.members[i])
	}
	return members
}

// strike deals one blow, and leaves every member running but perhaps far behind.
func (s *soak) strike(ctx context.Context) error {
	several := 1 + s.rng.IntN(len(s.members))
	switch roll := s.rng.IntN(10); {
	case roll < 3:
		return s.kill(ctx, s.pick(1))
	case roll < 5:
		return s.kill(ctx, s.pick(several))
	case roll < 6:
		return s.kill(ctx, s.members)
	case roll < 7:
		return s.freeze(ctx, s.pick(min(several, 2)))
	}
	for _, i := range s.rng.Perm(len(s.proxies))[:several] {
		s.cut += s.proxies[i].cut()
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
		if err := blameIn(status); err != nil {
			return err
		}
	}
	return s.ledger.Err()
}

func blameIn(status node.Status) error {
	for _, other := range status.Members {
		if other.Faults > 0 {
			return fmt.Errorf("%s blames %s: %s", status.Name, other.Name, other.LastFault)
		}
	}
	return nil
}

// prove has every member deliver a new message of its own, and its tail show that.
func (s *soak) prove(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	for i, m := range s.members {
		seq, err := s.attempt(ctx, i, 1, 0)
		if err == nil {
			err = m.AwaitDelivery(ctx, seq)
		}
		if err != nil {
			return fmt.Errorf("%s is stuck: %w", m.Name, err)
		}
		if err := s.awaitTail(ctx, i); err != nil {
			return err
		}
	}
	return nil
}

func (s *soak) awaitTail(ctx context.Context, member int) error {
	status, err := s.members[member].Status(ctx)
	if err != nil {
		return err
	}
	return rig.Await(ctx, s.members[member:member+1], func(context.Context, *rig.Member) error {
		if shown := s.ledger.Next(member) - 1; shown < status.Delivered {
			return errors.Join(fmt.Errorf("its tail has shown %d of %d", shown, status.Delivered), s.ledger.Err())
		}
		return nil
	})
}

// judge lets the group come to rest, and reads every history again after a last crash.
func (s *soak) judge(ctx context.Context) error {
	var total uint64
	if err := s.prove(ctx); err != nil {
		return err
	}
	for _, m := range s.members {
		status, err := m.Status(ctx)
		if err != nil {
			return err
		}
		total += status.Published
	}
	if err := errors.Join(rig.Await(ctx, s.members, rig.Delivered(total)), s.checkBlame(ctx)); err != nil {
		return err
	}
	rig.Kill(s.members...)
	for i, m := range s.members {
		if err := rig.Start(ctx, m); err != nil {
			return err
		}
		for _, binary := range s.binaries() {
			last, err := s.tail(ctx, binary, i, "--no-follow")
			if err != nil {
				return err
			}
			s.ledger.Holds(i, 1, last)
		}
	}
	totals, err := s.ledger.Check()
	if err == nil {
		fmt.Printf("every promise held: %v\n", totals)
	}
	return err
}
