//go:build unix

package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

// A group is one drill's own members, and the record of what they did.
type group struct {
	dir     string
	fail    func(error)
	ledger  *audit.Ledger
	members []*rig.Member // the present ones
	roster  []*rig.Member // all that there have been, by their number in the ledger
	numbers map[peer.ID]int
}

// withGroup runs a drill on four members, which it leaves to the drill to start.
func withGroup(ctx context.Context, dir string, drill func(context.Context, *group) error) (err error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	g := &group{dir: dir, fail: fail, ledger: audit.New(0), numbers: map[peer.ID]int{}}
	if g.members, err = rig.New(ctx, *binary, dir, 4, fail); err != nil {
		return err
	}
	defer func() { rig.Kill(g.roster...) }()
	for _, m := range g.members {
		if err := g.enrol(m); err != nil {
			return err
		}
	}
	err = drill(ctx, g)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (g *group) enrol(m *rig.Member) error {
	identity, err := home.ReadIdentity(m.Home)
	if err == nil {
		g.numbers[identity.ID()] = g.ledger.Join()
		g.roster = append(g.roster, m)
	}
	return err
}

func (g *group) number(m *rig.Member) int { return slices.Index(g.roster, m) }

func start(ctx context.Context, members ...*rig.Member) error {
	if err := rig.Start(ctx, members...); err != nil {
		return err
	}
	return rig.Await(ctx, members, rig.Ready)
}

// command runs one of the commands on a member's home, and returns what it printed.
func command(ctx context.Context, m *rig.Member, name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	return rig.Output(m.Command(ctx, *binary, name, args...))
}

// replaceLast puts a newcomer in the last member's place, as operators would.
func (g *group) replaceLast(ctx context.Context) error {
	last := len(g.members) - 1
	stayers, leaver := g.members[:last], g.members[last]
	newcomer := rig.Adopt(*binary, filepath.Join(g.dir, fmt.Sprint("node", len(g.roster)+1)), g.fail)
	line, err := command(ctx, newcomer, "init", "--name", newcomer.Name)
	if err != nil {
		return err
	}
	file := newcomer.Home + ".toml"
	if _, err := command(ctx, stayers[0], "change", "--remove", leaver.Name, "--add", line, "--out", file); err != nil {
		return err
	}
	newcomer.Flags = []string{"--join", file}
	if err := errors.Join(g.enrol(newcomer), newcomer.Launch()); err != nil {
		return err
	}
	for _, args := range [][]string{{file}, {file, "--wait"}} {
		for _, m := range stayers {
			if _, err := command(ctx, m, "approve", args...); err != nil {
				return err
			}
		}
	}
	if err := rig.Await(ctx, []*rig.Member{newcomer}, rig.Ready); err != nil {
		return err
	}
	rig.Kill(leaver)
	g.ledger.Leave(g.number(leaver))
	g.members[last] = newcomer
	return nil
}

// settle waits until every member has delivered all that any has accepted, and returns how
// much that is. Publishing must have ended.
func (g *group) settle(ctx context.Context) (total uint64, err error) {
	if err := rig.Await(ctx, g.members, rig.Ready); err != nil {
		return 0, err
	}
	for _, m := range g.members {
		status, err := m.Status(ctx)
		if err != nil {
			return 0, err
		}
		total += status.Published
	}
	return total, rig.Await(ctx, g.members, rig.Delivered(total))
}

// judge reads every member's history from its start, and audits the run.
func (g *group) judge(ctx context.Context) (audit.Totals, error) {
	ctx, cancel := context.WithTimeout(ctx, rig.Patience)
	defer cancel()
	if _, err := g.settle(ctx); err != nil {
		return audit.Totals{}, err
	}
	for _, m := range g.members {
		tail := m.Command(ctx, *binary, "tail", "--json", "--no-follow")
		if err := readTail(tail, func(l line) { g.show(g.number(m), l) }); err != nil {
			return audit.Totals{}, err
		}
	}
	return g.ledger.Check()
}

func (g *group) show(reader int, l line) {
	sender, known := g.numbers[l.Sender]
	if !known {
		sender = -1
	}
	g.ledger.Show(reader, audit.Message{Index: l.Index, Sender: sender, Seq: l.Seq, Data: []byte(l.Text)})
}
