//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// messagesBetweenSwaps is how much load each mixture of versions must carry.
const messagesBetweenSwaps = 200

// upgrade moves a group under load from the release to the new binary, one member at a time.
func (s *soak) upgrade(ctx context.Context) error {
	if err := s.checkFlags(ctx); err != nil {
		return err
	}
	if err := s.carryLoad(ctx); err != nil {
		return err
	}
	status, err := s.members[0].Status(ctx)
	if err != nil {
		return err
	}
	predatesTopics := status.Protocol < topicsSince
	for i, m := range s.members {
		swap, check := s.upgradeMember, s.checkOldGroup
		if s.changes > 0 && i == len(s.members)-1 {
			swap, check = s.upgradeLast, s.checkNewGroup
		}
		steps := []func(context.Context, *member) error{s.checkOldNode, swap, check}
		if !predatesTopics { // and so it can change members too
			steps = []func(context.Context, *member) error{s.checkNewGroup, s.upgradeMember}
			if s.changes > 0 && i == len(s.members)/2 {
				steps = slices.Insert(steps, 0, s.changeKeyWhileMixed)
			}
		}
		for _, step := range steps {
			if err := step(ctx, m); err != nil {
				return fmt.Errorf("upgrading %s: %w", m.Name, err)
			}
		}
		if err := s.carryLoad(ctx); err != nil {
			return fmt.Errorf("after upgrading %s: %w", m.Name, err)
		}
	}
	return nil
}

// changeKeyWhileMixed has members of both versions hold a ceremony and close an epoch together.
func (s *soak) changeKeyWhileMixed(ctx context.Context, _ *member) error {
	if err := s.carryOut(ctx, change{calm: true}); err != nil {
		return fmt.Errorf("changing the key with half of the members upgraded: %w", err)
	}
	fmt.Println("the key was changed with half of the members upgraded")
	return nil
}

// upgradeLast has the others approve a fresh key first, which must wait for that member.
func (s *soak) upgradeLast(ctx context.Context, last *member) error {
	others := without(s.members, last)
	p, err := s.propose(ctx, others[0])
	if err != nil {
		return err
	}
	reason := regexp.MustCompile("waiting for " + last.Name + ": .*older release.*")
	for _, m := range others {
		if err := s.approve(ctx, m, p.fingerprint); err != nil {
			return err
		}
	}
	var said string
	err = rig.Await(ctx, processes(others), func(ctx context.Context, m *rig.Member) error {
		out, err := rig.Output(m.Command(ctx, s.binary, "status"))
		said = reason.FindString(out)
		if err == nil && said == "" {
			return fmt.Errorf("its status does not say that the change waits for an upgrade:\n%s", out)
		}
		return err
	})
	if err != nil {
		return err
	}
	fmt.Printf("a change is approved, and status says %q\n", said)
	if err := errors.Join(s.carryLoad(ctx), s.upgradeMember(ctx, last)); err != nil {
		return err
	}
	s.epoch++
	return rig.Await(ctx, processes(s.members), s.isSettled)
}

// carryLoad waits until every pair of members is linked, as a quorum would hide a pair
// that cannot talk, and until all have delivered some more.
func (s *soak) carryLoad(ctx context.Context) error {
	if err := rig.Await(ctx, processes(s.members), rig.LinkedWith(processes(s.members))); err != nil {
		return err
	}
	if err := rig.Await(ctx, processes(s.members), rig.Delivered(s.ledger.Next(0)+messagesBetweenSwaps)); err != nil {
		return err
	}
	if err := s.prove(ctx); err != nil {
		return err
	}
	return s.checkBlame(ctx)
}

// upgradeMember stops the member's own load meanwhile, so that its window has room.
func (s *soak) upgradeMember(ctx context.Context, m *member) error {
	m.stopPublishing()
	defer s.startPublishing(m)
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	if err := s.checkCommands(ctx, m); err != nil {
		return err
	}
	others := processes(without(s.members, m))
	if err := rig.Freeze(others...); err != nil {
		return err
	}
	size := 100
	if m.number >= len(s.members)/2 {
		size = 100 << 10 // large enough for a segment file
	}
	seq, err := s.attempt(ctx, m, 1, size)
	if err != nil {
		return err
	}
	if err := s.checkPending(ctx, m, seq); err != nil {
		return fmt.Errorf("on the release: %w", err)
	}
	how := "stopped"
	if m.number%2 == 0 {
		err = rig.Stop(ctx, m.Member)
	} else {
		how = "killed"
		rig.Kill(m.Member)
	}
	if err != nil {
		return err
	}
	m.Binary = s.binary
	if err := rig.Start(ctx, m.Member); err != nil {
		return err
	}
	if err := s.checkPending(ctx, m, seq); err != nil {
		return fmt.Errorf("on the new binary: %w", err)
	}
	if err := rig.Thaw(others...); err != nil {
		return err
	}
	if err := m.AwaitDelivery(ctx, seq); err != nil {
		return fmt.Errorf("waiting for its pending message: %w", err)
	}
	fmt.Printf("%s: %s with seq %d pending, which the new binary delivered\n", m.Name, how, seq)
	return s.checkCommands(ctx, m)
}

func (s *soak) checkPending(ctx context.Context, m *member, seq uint64) error {
	status, err := m.Status(ctx)
	if err != nil {
		return err
	}
	if status.Published != seq || status.Pending == 0 {
		return fmt.Errorf("seq %d should be pending, but %d are published and %d pending", seq, status.Published, status.Pending)
	}
	return s.blameIn(status)
}
