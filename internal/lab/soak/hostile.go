//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/protocol"
)

const hostileGap = 100 * time.Millisecond // between its messages

// removeHostile hands a member's keys to an adversary, and replaces it while that runs.
func (s *soak) removeHostile(ctx context.Context) (err error) {
	// An adversary knows nothing of its member's past, so it needs an epoch with no slots yet.
	if err := s.rest(ctx); err != nil {
		return err
	}
	if err := s.carryOut(ctx, change{calm: true}); err != nil {
		return err
	}
	m := s.pick(1)[0]
	s.retire(m)
	s.hostile = m.Name
	villain, err := adversary.Start(m.Home, s.chooseMisdeeds()...)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, villain.Close()) }()
	port, err := villain.Addr().ValueForProtocol(multiaddr.P_TCP)
	if err != nil {
		return err
	}
	front, err := startProxy(ctx, rig.Addr(m.Port), "127.0.0.1:"+port)
	if err != nil {
		return err
	}
	defer front.close()
	s.startPublishing(s.members...)
	stop := background(ctx, func(ctx context.Context) {
		for task.Sleep(ctx, hostileGap) == nil {
			_, payloads := s.ledger.Attempt(m.number, 2, 100)
			_ = villain.Publish(ctx, payloads...) // its word counts for nothing
		}
	})
	defer stop()
	if err := s.awaitMisdeeds(ctx, villain); err != nil {
		return err
	}
	if err := s.replace(ctx, change{absent: m}, ""); err != nil {
		return err
	}
	s.hostile = ""
	return nil
}

func (s *soak) chooseMisdeeds() []adversary.Behaviour {
	victim := []string{s.pick(1)[0].Name}
	choices := [][]adversary.Behaviour{
		{adversary.Equivocate{To: victim, Lie: []byte("a lie")}, adversary.FalseMarks{}},
		{adversary.BadShare{}, adversary.Garbage{}, adversary.FalseRepair{}},
		{adversary.Withhold{From: victim, Kinds: []protocol.Kind{protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack}}, adversary.Garbage{}},
	}
	return choices[s.rng.IntN(len(choices))]
}

// awaitMisdeeds makes sure that the attack is under way, and that members have met it.
func (s *soak) awaitMisdeeds(ctx context.Context, villain *adversary.Member) error {
	if err := rig.Await(ctx, processes(s.members), rig.LinkedWith(processes(s.members))); err != nil {
		return err
	}
	return s.members[0].await(ctx, func(context.Context, *rig.Member) error {
		if score := villain.Score(); score.Landed < 10 {
			return fmt.Errorf("the attack is not under way: %+v", score)
		}
		return nil
	})
}
