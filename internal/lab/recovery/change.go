//go:build linux

package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// An approver is a member's socket, or its node.
type approver interface {
	Approve(context.Context, *keys.Group) error
	AwaitChange(context.Context, *keys.Group) error
}

// recruit makes the home of a newcomer.
func (t *trial) recruit() (*rig.Member, keys.Member, error) {
	t.recruits++
	m := rig.Adopt(*binary, filepath.Join(t.dir, fmt.Sprint("new", t.recruits)), t.fail)
	if err := m.FindPorts(); err != nil {
		return nil, keys.Member{}, err
	}
	if err := t.delayLinksTo(m); err != nil {
		return nil, keys.Member{}, err
	}
	listed, err := node.Init(m.Home, m.Name, t.addressOf(m))
	return m, listed, err
}

func loopback(port int) multiaddr.Multiaddr {
	return multiaddr.StringCast(fmt.Sprint("/ip4/127.0.0.1/tcp/", port))
}

// change goes the operators' way, and returns once every running member has finished the
// epoch and the newcomer is ready. The leaver runs on until it is given to dismiss.
func (t *trial) change(ctx context.Context, add bool, leaver *rig.Member) (newcomer *rig.Member, err error) {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	next, newcomer, err := t.propose(ctx, add, leaver)
	if err != nil {
		return nil, err
	}
	approvers := slices.Clone(t.embedded)
	for _, m := range t.members {
		if m != newcomer && m.Up() {
			approvers = append(approvers, m)
		}
	}
	for _, a := range approvers {
		if err := a.Approve(ctx, next); err != nil {
			return nil, err
		}
	}
	for _, a := range approvers {
		if err := a.AwaitChange(ctx, next); err != nil {
			return nil, err
		}
	}
	if add {
		err = rig.Await(ctx, []*rig.Member{newcomer}, rig.Ready)
	}
	return newcomer, err
}

// propose also launches the newcomer, if there is to be one.
func (t *trial) propose(ctx context.Context, add bool, leaver *rig.Member) (next *keys.Group, newcomer *rig.Member, err error) {
	var leaving []string
	if leaver != nil {
		leaving = []string{leaver.Name}
	}
	if !add {
		next, err = t.members[0].Successor(ctx, nil, leaving...)
		return next, nil, err
	}
	newcomer, listed, err := t.recruit()
	if err != nil {
		return nil, nil, err
	}
	if next, err = t.members[0].Successor(ctx, []keys.Member{listed}, leaving...); err != nil {
		return nil, nil, err
	}
	file := newcomer.Home + ".toml"
	if err := os.WriteFile(file, next.Marshal(), 0o644); err != nil {
		return nil, nil, err
	}
	newcomer.Flags = append(newcomer.Flags, "--join", file)
	t.members = append(t.members, newcomer)
	return next, newcomer, newcomer.Launch()
}

// dismiss waits until a leaver that runs is released, and then removes all trace of it.
func (t *trial) dismiss(ctx context.Context, leaver *rig.Member) error {
	if leaver.Up() {
		if err := rig.Await(ctx, []*rig.Member{leaver}, has("its release", func(s *node.Status) bool { return s.Released })); err != nil {
			return err
		}
	}
	rig.Kill(leaver)
	t.members = slices.DeleteFunc(slices.Clone(t.members), func(m *rig.Member) bool { return m == leaver })
	return os.RemoveAll(leaver.Home)
}

func (t *trial) last() *rig.Member { return t.members[len(t.members)-1] }

var copied = has("the whole history", func(s *node.Status) bool { return s.HistoryComplete })

func has(what string, holds func(*node.Status) bool) rig.Check {
	return func(ctx context.Context, m *rig.Member) error {
		status, err := m.Status(ctx)
		if err == nil && !holds(&status) {
			return fmt.Errorf("it lacks %s", what)
		}
		return err
	}
}
