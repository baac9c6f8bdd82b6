//go:build unix

package main

import (
	"context"
	"fmt"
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
	stops := make([]func(), len(s.members))
	for member := range s.members {
		stops[member] = s.startPublishing(ctx, member)
	}
	defer func() {
		for _, stop := range stops {
			stop()
		}
	}()
	if err := s.carryLoad(ctx); err != nil {
		return err
	}
	for member, m := range s.members {
		stops[member]()
		if err := s.upgradeMember(ctx, member); err != nil {
			return fmt.Errorf("upgrading %s: %w", m.Name, err)
		}
		stops[member] = s.startPublishing(ctx, member)
		if err := s.carryLoad(ctx); err != nil {
			return fmt.Errorf("after upgrading %s: %w", m.Name, err)
		}
	}
	return nil
}

// carryLoad waits until every pair of members is linked, as a quorum would hide a pair
// that cannot talk, and until all have delivered some more.
func (s *soak) carryLoad(ctx context.Context) error {
	if err := rig.Await(ctx, s.members, rig.LinkedWith(s.members)); err != nil {
		return err
	}
	if err := rig.Await(ctx, s.members, rig.Delivered(s.ledger.Next(0)+messagesBetweenSwaps)); err != nil {
		return err
	}
	if err := s.prove(ctx); err != nil {
		return err
	}
	return s.checkBlame(ctx)
}

// upgradeMember needs the member's own load to have stopped, so that its window has room.
func (s *soak) upgradeMember(ctx context.Context, member int) error {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	if err := s.checkCommands(ctx, member); err != nil {
		return err
	}
	m := s.members[member]
	others := slices.Delete(slices.Clone(s.members), member, member+1)
	if err := rig.Freeze(others...); err != nil {
		return err
	}
	size := 100
	if member >= len(s.members)/2 {
		size = 100 << 10 // large enough for a segment file
	}
	seq, err := s.attempt(ctx, member, 1, size)
	if err != nil {
		return err
	}
	if err := checkPending(ctx, m, seq); err != nil {
		return fmt.Errorf("on the release: %w", err)
	}
	how := "stopped"
	if member%2 == 0 {
		err = rig.Stop(ctx, m)
	} else {
		how = "killed"
		rig.Kill(m)
	}
	if err != nil {
		return err
	}
	m.Binary = s.binary
	if err := rig.Start(ctx, m); err != nil {
		return err
	}
	if err := checkPending(ctx, m, seq); err != nil {
		return fmt.Errorf("on the new binary: %w", err)
	}
	if err := rig.Thaw(others...); err != nil {
		return err
	}
	if err := m.AwaitDelivery(ctx, seq); err != nil {
		return fmt.Errorf("waiting for its pending message: %w", err)
	}
	fmt.Printf("%s: %s with seq %d pending, which the new binary delivered\n", m.Name, how, seq)
	return s.checkCommands(ctx, member)
}

func checkPending(ctx context.Context, m *rig.Member, seq uint64) error {
	status, err := m.Status(ctx)
	if err != nil {
		return err
	}
	if status.Published != seq || status.Pending == 0 {
		return fmt.Errorf("seq %d should be pending, but %d are published and %d pending", seq, status.Published, status.Pending)
	}
	return blameIn(status)
}
