//go:build linux

package main

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/home"
)

// kinds has one change for each way in which operators use the commands.
var kinds = []struct {
	name    string
	prepare func(g *group, m *member) change
}{
	{"replace a live member", func(g *group, m *member) change { return change{newcomer: g.recruit("", true), leaver: m} }},
	{"a wiped member rejoins", wipe},
	{"a restored member rejoins", restore},
	{"replace a dead member, under its name", func(g *group, m *member) change {
		kill(m)
		return change{newcomer: g.recruit(m.Name, true), leaver: m, dead: true}
	}},
	{"make a fresh key", func(*group, *member) change { return change{} }},
}

func killInChanges(g *group) {
	g.startAudited(*rate)
	g.changeWithKills()
	g.rest()
	g.judge()
}

// changeWithKills makes changes of each kind in turn, and spreads the kills over them.
func (g *group) changeWithKills() {
	for made := 0; made < *changes || g.killed < *kills; made++ {
		kind, began := kinds[made%len(kinds)], time.Now()
		note("change %d: %s", made+1, kind.name)
		c, changesLeft := kind.prepare(g, g.pick(1, g.members)[0]), max(*changes-made, 1)
		c.kills = max((*kills-g.killed+changesLeft-1)/changesLeft, 1)
		g.change(c)
		g.prove()
		if c.dead { // it comes back, to learn that it has left and which of its messages count
			g.launch(c.leaver)
			g.seeOff(c.leaver)
		}
		note("  made in %v; %d kills so far", since(began), g.killed)
	}
	note("kills by the stage of their first victim: %v", g.hits)
}

// wipe takes the member's data, or all but its identity.
func wipe(g *group, m *member) change {
	m.switchOff()
	keysToo := g.rng.IntN(2) == 0
	for _, entry := range must(os.ReadDir(m.Home)) {
		if entry.Name() == home.DataDir || keysToo && entry.Name() != home.IdentityFile {
			check(os.RemoveAll(filepath.Join(m.Home, entry.Name())))
		}
	}
	return m.askToRejoin(keysToo)
}

// restore goes back to a copy of the home, from this epoch or the one before.
func restore(g *group, m *member) change {
	backup, outOfDate := m.Home+".backup", g.rng.IntN(2) == 0
	kill(m)
	must(output(command(g.ctx, "cp", "-a", m.Home, backup)))
	g.launch(m)
	if outOfDate {
		g.change(change{})
	}
	g.prove() // so that it has said more than the backup knows
	m.switchOff()
	check(os.RemoveAll(m.Home))
	check(os.Rename(backup, m.Home))
	return m.askToRejoin(outOfDate)
}

func (m *member) askToRejoin(needsGroupFile bool) change {
	m.g.ledger.LoseDisk(m.number)
	var args []string
	if needsGroupFile {
		args = append(args, filepath.Join(without(m.g.members, m)[0].Home, home.GroupFile))
	}
	m.run("rejoin", args...)
	return change{newcomer: m, rejoins: true}
}

// A stage is how far a member has come in a change.
type stage int

const (
	approval stage = iota
	ceremony
	confirmation
	closing
	copying
	started
)

var stageNames = []string{"approval", "ceremony", "confirmation", "closing", "copying", "started"}

// killAtStages kills at least count processes during a change. Kills on a timer would hold
// the ceremony up until they were spent, so it waits for stages, and kills at a random moment
// of each. While it runs, nothing else may start or stop a member, or draw from g.rng.
func (g *group) killAtStages(count int, present []*member, newcomer *member) {
	everyone := without(append(slices.Clone(present), newcomer), nil)
	aims := []stage{approval, ceremony, ceremony, confirmation, closing, closing, closing, copying, copying}
	var sizes []int
	var targets []stage
	for count > 0 {
		size := 1
		if roll := g.rng.IntN(10); roll == 0 {
			size = len(everyone)
		} else if roll < 3 {
			size += g.rng.IntN(len(everyone))
		}
		sizes, targets, count = append(sizes, size), append(targets, aims[g.rng.IntN(len(aims))]), count-size
	}
	slices.Sort(targets)
	for i, target := range targets {
		first := g.pick(1, everyone)[0]
		if target == copying && newcomer != nil {
			first = newcomer
		} else if target == confirmation || target == closing {
			first = g.pick(1, present)[0]
		}
		g.hits[stageNames[first.awaitStage(target)]]++
		g.sleepUpTo(10 * time.Millisecond)
		g.crash(append([]*member{first}, g.pick(sizes[i]-1, without(everyone, first))...), 300*time.Millisecond)
	}
	g.launch(everyone...)
}

// awaitStage returns the stage that the member is in, once that is the target or a later one.
// It looks often, as some stages last only a few syncs.
func (m *member) awaitStage(target stage) stage {
	ctx, cancel := patient(m.g.ctx)
	defer cancel()
	for {
		report, err := m.Report(ctx)
		m.g.checkBlameIn(report.Status)
		at := approval
		switch {
		case report.Ceremony != nil:
			at = ceremony
		case !report.HistoryComplete:
			at = copying
		case report.Epoch == m.g.epoch || report.Left:
			at = started
		default:
			for _, p := range report.Proposals {
				at = max(at, stage(slices.Index(stageNames, p.Stage)))
			}
		}
		if err == nil && at >= target {
			return at
		}
		if ended := task.Sleep(ctx, 3*time.Millisecond); ended != nil {
			failf("%s never came to the stage %q: %w", m.Name, stageNames[target], errors.Join(ended, err))
		}
	}
}
