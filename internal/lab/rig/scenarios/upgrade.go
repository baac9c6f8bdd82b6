//go:build linux

package main

import (
	"context"
	"path/filepath"
	"regexp"

	"github.com/bcrb-net/bcrb/internal/lab/rig"
)

const (
	// topicsSince is the protocol version that added topics and times. The same release added changes of
	// members, idempotency keys and cursors. Those three features work on a node of that release even while its
	// group has protocol version 1.
	topicsSince = 2
	// messagesBetweenSwaps is how much load each mixture of versions must carry.
	messagesBetweenSwaps = 200
)

func upgrade(ctx context.Context) {
	if *releases == "" {
		failf("give -releases, as scripts/rig.sh does")
	}
	for _, release := range filepath.SplitList(*releases) {
		note("from %s", release)
		setup{size: *nodes, release: release}.of(upgradeGroup)(ctx)
	}
}

// upgradeGroup moves a group under load from the release to this build, one member at a time.
func upgradeGroup(g *group) {
	g.checkFlags()
	g.startAudited()
	g.carryLoad()
	first := g.members[0].status()
	hasTopics := first.Protocol >= topicsSince
	for i, m := range g.members {
		switch {
		case hasTopics:
			if i == g.size/2 { // members of both versions hold a ceremony and close an epoch together
				g.change(change{})
				note("the key was changed with half of the members upgraded")
			}
			if i == g.size-1 {
				m.checkTooOldForOrder()
			}
			m.checkNewGroup()
			m.upgrade()
		case i < g.size-1:
			m.checkOldNode()
			m.upgrade()
			m.checkOldGroup()
		default:
			m.checkOldNode()
			m.checkTooOldForOrder()
			m.upgradeLast()
			m.checkNewGroup()
		}
		g.carryLoad()
		if upgraded := i + 1; upgraded <= (g.size-1)/3 {
			m.checkCannotProve()
		} else {
			m.checkProof(first)
		}
	}
	newcomer := g.newNewcomer()
	g.change(change{newcomer: newcomer, leaver: g.pick(1, g.members)[0]})
	newcomer.checkProof(first)
	g.switchOrder(hasTopics)
	g.drain()
	g.finalAudit()
}

func (g *group) carryLoad() {
	g.awaitLinks()
	g.await(rig.Delivered(g.auditor.Next(0)+messagesBetweenSwaps), g.members...)
	g.checkLiveness()
}

// upgradeLast upgrades the last member. The others first approve a fresh key, and that change must wait until
// this member is upgraded.
func (m *member) upgradeLast() {
	g, others := m.g, without(m.g.members, m)
	g.epoch++
	p := others[0].propose()
	for _, other := range others {
		other.run("approve", p.fingerprint)
	}
	g.awaitStatusText(regexp.MustCompile("waiting for "+m.Name+": .*older release"), others...)
	note("a change is approved, and status says that it waits for the upgrade of %s", m.Name)
	g.carryLoad()
	m.upgrade()
	g.awaitChangeDone()
}

// upgrade restarts the member on this build, while one of its messages is pending. It stops the member's own
// load meanwhile, so that the member's window has room for that message.
func (m *member) upgrade() {
	g := m.g
	m.stopPublishing()
	m.checkCommands()
	size, how := 100, "stopped"
	if m.number >= g.size/2 {
		size = 100 << 10 // large enough for a segment file
	}
	var seq uint64
	whileFrozen(without(g.members, m), func() {
		seq = must(m.attempt(g.ctx, 1, size))
		m.checkPending(seq)
		if m.number%2 == 0 {
			g.stop(m)
		} else {
			how = "killed"
			kill(m)
		}
		m.Binary = *binary
		g.launch(m)
		m.checkPending(seq)
	})
	m.awaitDelivery(seq)
	note("%s: %s with seq %d pending, which this build delivered", m.Name, how, seq)
	m.checkCommands()
	m.startPublishing()
}

func (m *member) checkPending(seq uint64) {
	if s := m.status(); s.Published != seq || s.Pending == 0 {
		failf("at %s on %s, seq %d should be pending, but %d are published and %d pending", m.Name, m.Binary, seq, s.Published, s.Pending)
	}
}
