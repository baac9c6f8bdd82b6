//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/node"
)

// A change says who comes and who goes. With neither, it makes a fresh key.
type change struct {
	newcomer *member
	leaver   *member
	dead     bool // the leaver is down, and stays so
	rejoins  bool // the newcomer is a member that has lost its data
	kills    int  // at least this many processes are killed meanwhile
}

// change goes the operators' way, through the commands. It returns once the newcomer has the
// whole history, and a leaver that runs has been released and switched off.
func (g *group) change(c change) {
	g.beginEpoch(c)
	g.settle()
	if c.leaver != nil && !c.dead {
		g.seeOff(c.leaver)
	}
}

// beginEpoch returns once every member of the next epoch is ready in it.
func (g *group) beginEpoch(c change) {
	g.epoch++
	present := without(g.members, c.newcomer)
	var flags []string
	if c.leaver != nil {
		c.leaver.leaving.Store(true)
		flags = append(flags, "--remove", c.leaver.Name)
	}
	if c.dead {
		present = without(present, c.leaver)
	}
	if c.newcomer != nil && !c.rejoins {
		flags = append(flags, "--add", c.newcomer.line)
	}

	var works []func()
	// A member rejoins without approval, except twice in a row. Otherwise just n−f approve.
	if g.renewed = c.rejoins && !g.renewed; !g.renewed {
		n := len(g.members)
		approvers := g.pick(n-(n-1)/3, present)
		p := approvers[0].propose(flags...)
		works = append(works, func() { p.gatherApprovals(approvers[1:]) })
		if c.newcomer != nil && !c.rejoins {
			c.newcomer.Flags = append(c.newcomer.Flags, "--join", p.file)
		}
	}
	next := without(g.members, c.leaver, c.newcomer)
	if c.newcomer != nil {
		check(c.newcomer.Launch())
		works, next = append(works, c.newcomer.welcome), append(next, c.newcomer)
	}
	if c.kills > 0 {
		works = append(works, func() { g.killAtStages(c.kills, present, c.newcomer) })
	}
	g.together(works...)
	g.members = next
	g.await(is(fmt.Sprint("ready in epoch ", g.epoch), g.hasBegun), g.members...)
}

func (g *group) hasBegun(s node.Status) bool { return s.Epoch == g.epoch && s.Ready }

// settle waits until nothing of a change is left to do.
func (g *group) settle() {
	g.await(is("settled", func(s node.Status) bool {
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

// gatherApprovals has the last approver give the file and wait, and the others the fingerprint.
func (p proposal) gatherApprovals(approvers []*member) {
	last := len(approvers) - 1
	for _, m := range approvers[:last] {
		m.approve(p.fingerprint)
	}
	approvers[last].approve(p.file, "--wait")
}

// approve is repeated only if its node was killed.
func (m *member) approve(args ...string) {
	ctx, cancel := patient(m.g.ctx)
	defer cancel()
	for {
		if _, err := m.try(ctx, "approve", args...); !foundNodeDown(err) {
			check(err)
			return
		}
		m.g.sleep(retryPause)
	}
}

// welcome puts a newcomer under load as soon as it has started, while it may still be copying.
func (m *member) welcome() {
	m.g.await(func(ctx context.Context, _ *rig.Member) error {
		report, err := m.Report(ctx)
		switch {
		case err != nil:
			return err
		case report.Ceremony != nil:
			return report.Ceremony.Err()
		}
		m.g.ledger.LastSeq(m.number, report.Published)
		return nil
	}, m)
	m.startPublishing()
	if m.g.audited {
		m.startTails()
	}
}

var lapsedNote = regexp.MustCompile(`from seq (\d+) to \d+ were accepted too late`)

// seeOff waits until a leaver is released, records what it was told, and switches it off.
func (g *group) seeOff(m *member) {
	g.await(is("released", func(s node.Status) bool { return s.Released }), m)
	m.stopPublishing()
	if _, err := m.attempt(g.ctx, 1, 0); !errors.Is(err, node.ErrLeft) {
		failf("%s has left, but does not refuse to publish for that reason: %w", m.Name, err)
	}
	status := m.status()
	last := status.Published
	if lapsed := lapsedNote.FindStringSubmatch(strings.Join(status.Notes, "\n")); lapsed != nil {
		last = parseSeq(lapsed[1]) - 1
	}
	m.awaitTail()
	m.noteEpochs()
	g.ledger.LastSeq(m.number, last)
	m.switchOff()
	g.ledger.Leave(m.number)
}
