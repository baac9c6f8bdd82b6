//go:build unix

package main

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A kind is one reason to change the members.
type kind struct {
	name string
	make func(*soak, context.Context) error
}

const growing, shrinking = "grow", "shrink"

var kinds = []kind{
	{"replace a live member", (*soak).replaceLive},
	{"a wiped member rejoins", (*soak).rejoinWiped},
	{"replace a dead member", (*soak).replaceDead},
	{growing, (*soak).grow},
	{"a restored member rejoins", (*soak).rejoinRestored},
	{shrinking, (*soak).shrink},
	{"remove a hostile member", (*soak).removeHostile},
	{"replace a member that died in a change", (*soak).replaceCasualty},
	{"replace every member", (*soak).replaceAll},
	{"fresh key", (*soak).freshKey},
}

// newRound grows before it shrinks, so that the group is never below its first size.
func (s *soak) newRound() []kind {
	round := shuffled(s.rng, kinds)
	grow := slices.IndexFunc(round, func(k kind) bool { return k.name == growing })
	shrink := slices.IndexFunc(round, func(k kind) bool { return k.name == shrinking })
	if shrink < grow {
		round[grow], round[shrink] = round[shrink], round[grow]
	}
	return round
}

// changeAndProve also shows that every member works afterwards.
func (s *soak) changeAndProve(ctx context.Context, c change) error {
	if err := s.carryOut(ctx, c); err != nil {
		return err
	}
	return s.prove(ctx)
}

func (s *soak) freshKey(ctx context.Context) error { return s.changeAndProve(ctx, change{}) }

func (s *soak) grow(ctx context.Context) error {
	joining, err := s.recruitSome(ctx, 1+s.rng.IntN(3))
	if err != nil {
		return err
	}
	return s.changeAndProve(ctx, change{joining: joining})
}

func (s *soak) recruitSome(ctx context.Context, count int) (recruits []*member, err error) {
	for range count {
		m, err := s.recruit(ctx, "")
		if err != nil {
			return nil, err
		}
		recruits = append(recruits, m)
	}
	return recruits, nil
}

func (s *soak) shrink(ctx context.Context) error {
	return s.changeAndProve(ctx, change{leaving: s.pick(len(s.members) - s.nodes)})
}

func (s *soak) replaceLive(ctx context.Context) error {
	return s.replace(ctx, change{leaving: s.pick(1)}, "")
}

func (s *soak) replaceAll(ctx context.Context) error {
	joining, err := s.recruitSome(ctx, len(s.members))
	if err != nil {
		return err
	}
	return s.changeAndProve(ctx, change{joining: joining, leaving: s.members})
}

func (s *soak) replaceDead(ctx context.Context) error {
	dead := s.pick(1)[0]
	rig.Kill(dead.Member)
	s.members = without(s.members, dead)
	return s.bury(ctx, dead)
}

// replaceCasualty makes two changes overlap: the first one's leaver is released only by the second.
func (s *soak) replaceCasualty(ctx context.Context) error {
	two := s.pick(2)
	if err := s.replace(ctx, change{leaving: two[:1], casualty: two[1]}, ""); err != nil {
		return err
	}
	return s.bury(ctx, two[1])
}

// bury gives a dead member's name to a newcomer. The member then comes back, to learn
// that it has left and which of its messages count.
func (s *soak) bury(ctx context.Context, dead *member) error {
	if err := s.replace(ctx, change{absent: dead}, dead.Name); err != nil {
		return err
	}
	if err := rig.Start(ctx, dead.Member); err != nil {
		return err
	}
	return s.seeOff(ctx, dead)
}

func (s *soak) replace(ctx context.Context, c change, name string) error {
	m, err := s.recruit(ctx, name)
	if err != nil {
		return err
	}
	c.joining = []*member{m}
	return s.changeAndProve(ctx, c)
}

// rejoinWiped takes the member's data, or all but its identity.
func (s *soak) rejoinWiped(ctx context.Context) error {
	m := s.pick(1)[0]
	m.switchOff()
	if s.rng.IntN(2) == 0 {
		if err := os.RemoveAll(filepath.Join(m.Home, home.DataDir)); err != nil {
			return err
		}
		return s.rejoin(ctx, m, false)
	}
	entries, err := os.ReadDir(m.Home)
	for _, entry := range entries {
		if entry.Name() != home.IdentityFile {
			err = errors.Join(err, os.RemoveAll(filepath.Join(m.Home, entry.Name())))
		}
	}
	if err != nil {
		return err
	}
	return s.rejoin(ctx, m, true)
}

// rejoinRestored goes back to a copy of the home, from this epoch or the one before.
func (s *soak) rejoinRestored(ctx context.Context) error {
	m := s.pick(1)[0]
	backup, outOfDate := m.Home+".backup", s.rng.IntN(2) == 0
	rig.Kill(m.Member)
	if _, err := rig.Output(exec.CommandContext(ctx, "cp", "-a", m.Home, backup)); err != nil {
		return err
	}
	err := rig.Start(ctx, m.Member)
	if err == nil && outOfDate {
		err = s.carryOut(ctx, change{calm: true})
	}
	if err == nil {
		err = s.prove(ctx) // so that it has said more than the backup knows
	}
	if err != nil {
		return err
	}
	m.switchOff()
	if err := errors.Join(os.RemoveAll(m.Home), os.Rename(backup, m.Home)); err != nil {
		return err
	}
	return s.rejoin(ctx, m, outOfDate)
}

func (s *soak) rejoin(ctx context.Context, m *member, needsFile bool) error {
	s.members = without(s.members, m)
	s.ledger.LoseDisk(m.number)
	var args []string
	if needsFile {
		args = append(args, filepath.Join(s.members[0].Home, home.GroupFile))
	}
	if _, err := rig.Output(m.Command(ctx, s.binary, "rejoin", args...)); err != nil {
		return err
	}
	return s.changeAndProve(ctx, change{rejoining: m})
}
