//go:build linux

package main

import (
	"context"
	"fmt"
	"regexp"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/keys"
)

// checkTooOldForOrder is for the last member that runs the release. The others must refuse a total order, and
// name this member, even if the same change would remove it.
func (m *member) checkTooOldForOrder() {
	other, reason := without(m.g.members, m)[0], "the release of "+m.Name+" is too old for a total order"
	other.refuses(reason, "change", "--order", "total")
	other.refuses(reason, "change", "--order", "total", "--remove", m.Name)
	m.refuses("restart it with this bcrb-node", "change", "--order", "total")
	note("a total order is refused, as %s is too old", m.Name)
}

// switchOrder takes an upgraded group to the total order and back, while the release's clients go on using it.
// If the release can join a running group, a newcomer then tries that.
func (g *group) switchOrder(releaseCanJoin bool) {
	for _, order := range []keys.Order{keys.TotalOrder, keys.CausalOrder} {
		g.change(change{order: order})
		g.carryLoad()
		g.members[0].checkCommands()
		note("the order is %s", order)
	}
	if releaseCanJoin {
		g.turnAwayOldNewcomer()
	}
}

// turnAwayOldNewcomer proposes a causal epoch after a causal one, whose file the release can read. A newcomer
// that runs the release must be named, must sign nothing, and must get in once it is upgraded.
func (g *group) turnAwayOldNewcomer() {
	g.epoch++
	m := g.newMember(g.release, freePorts(1))
	m.line = must(output(m.Command(g.ctx, g.release, "init", "--name", m.Name, "--addr", m.addr)))
	g.register(m)
	p := g.members[0].propose("--add", m.line)
	for _, other := range g.members[1:] {
		other.run("approve", p.fingerprint)
	}
	m.Flags = append(m.Flags, "--join", p.file)
	check(m.Launch())
	g.awaitStatusText(regexp.MustCompile("waiting for "+m.Name+": its release is too old"), g.members...)
	note("the newcomer %s is named as too old", m.Name)
	if report := must(m.Report(g.ctx)); report.Ceremony == nil || report.Ceremony.Deals > 1 {
		failf("%s has got into the ceremony: %+v", m.Name, report)
	}

	kill(m)
	m.Binary = *binary
	check(m.Launch())
	m.loadNewcomer()
	g.members = append(g.members, m)
	g.awaitChangeDone()
}

// awaitStatusText waits until this build's status command prints a match for text at each of the members.
func (g *group) awaitStatusText(text *regexp.Regexp, members ...*member) {
	g.await(func(ctx context.Context, m *rig.Member) error {
		out, err := output(m.Command(ctx, *binary, "status"))
		if err == nil && !text.MatchString(out) {
			return fmt.Errorf("its status does not say %q:\n%s", text, out)
		}
		return err
	}, members...)
}
