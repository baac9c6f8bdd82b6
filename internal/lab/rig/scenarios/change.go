//go:build linux

package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A change says which member joins and which leaves. With neither, it only makes a fresh key.
type change struct {
	newcomer *member
	leaver   *member
	dead     bool       // the leaver is killed first
	order    keys.Order // empty to keep the present one
}

// change changes the members as operators would, through the commands. It returns once the newcomer has the
// whole history, and a leaver that is running has been released and stopped.
func (g *group) change(c change) {
	g.beginEpoch(c)
	g.awaitChangeDone()
	if c.leaver != nil && !c.dead {
		g.stopLeaver(c.leaver)
	}
}

// beginEpoch returns once every member of the next epoch is ready in it.
func (g *group) beginEpoch(c change) {
	g.epoch++
	var flags []string
	if c.leaver != nil {
		c.leaver.leaving.Store(true)
		flags = append(flags, "--remove", c.leaver.Name)
	}
	if c.newcomer != nil {
		flags = append(flags, "--add", c.newcomer.line)
	}
	if c.order != "" {
		flags = append(flags, "--order", string(c.order))
	}
	n, willing := len(g.members), g.members
	if c.dead {
		kill(c.leaver)
		willing = without(willing, c.leaver)
	}
	approvers := g.pick(n-(n-1)/3, willing)
	p := approvers[0].propose(flags...)
	works, next := []func(){func() { p.gatherApprovals(approvers[1:]) }}, without(g.members, c.leaver)
	if c.newcomer != nil {
		c.newcomer.Flags = append(c.newcomer.Flags, "--join", p.file)
		check(c.newcomer.Launch())
		works, next = append(works, c.newcomer.loadNewcomer), append(next, c.newcomer)
	}
	g.together(works...)
	g.members = next
	g.await(rig.Is(fmt.Sprint("ready in epoch ", g.epoch), g.hasBegun), g.members...)
}

func (g *group) hasBegun(s node.Status) bool { return s.Epoch == g.epoch && s.Ready }

// awaitChangeDone waits until every member is ready in the new epoch, has the whole history, and has no notes
// in its status.
func (g *group) awaitChangeDone() {
	g.await(rig.Is("settled", func(s node.Status) bool {
		if s.HistoryComplete && s.Oldest > 1 {
			failf("%s has ended its copying at index %d, though nothing is pruned", s.Name, s.Oldest)
		}
		return g.hasBegun(s) && s.HistoryComplete && len(s.Notes) == 0
	}), g.members...)
	g.checkSoFar()
}

type proposal struct{ fingerprint, file string }

func (m *member) propose(flags ...string) proposal {
	file := filepath.Join(m.g.dir, fmt.Sprintf("epoch%d.toml", m.g.epoch))
	return proposal{m.run("change", append(flags, "--out", file)...), file}
}

// gatherApprovals runs "approve" at each approver. The last one gives the file and waits, and the others give
// the fingerprint.
func (p proposal) gatherApprovals(approvers []*member) {
	last := len(approvers) - 1
	for _, m := range approvers[:last] {
		m.run("approve", p.fingerprint)
	}
	approvers[last].run("approve", p.file, "--wait")
}

// loadNewcomer starts the load at a newcomer as soon as it has joined, while it may still be copying.
func (m *member) loadNewcomer() {
	m.g.await(func(ctx context.Context, _ *rig.Member) error {
		report, err := m.Report(ctx)
		if err == nil && report.Ceremony != nil {
			return report.Ceremony.Err()
		}
		return err
	}, m)
	if m.g.audited {
		m.startLoad()
	}
}

// stopLeaver waits until a leaver is released, and then stops it.
func (g *group) stopLeaver(m *member) {
	g.await(rig.Is("released", func(s node.Status) bool { return s.Released }), m)
	m.stopPublishing()
	m.awaitTail()
	m.noteEpochs()
	m.stopTails()
	kill(m)
	g.auditor.Leave(m.number)
}
