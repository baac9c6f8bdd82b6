//go:build linux

package main

import (
	"context"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/lab/audit"
	"github.com/bcrb-net/bcrb/internal/lab/rig"
	"github.com/bcrb-net/bcrb/keys"
)

// checkSoFar fails if a correct member is blamed, or if the auditor has already found a violation.
func (g *group) checkSoFar() {
	for _, m := range g.members {
		m.status() // status fails if a correct member is blamed
	}
	check(g.auditor.Err())
}

// checkLiveness makes every member publish and deliver a new message, and waits until its tails have printed
// that message.
func (g *group) checkLiveness() {
	for _, m := range g.members {
		seq, err := m.attempt(g.ctx, 1, 0)
		if err != nil {
			failf("%s cannot publish: %w", m.Name, err)
		}
		m.awaitDelivery(seq)
		m.awaitTail()
	}
	g.checkSoFar()
}

// awaitTail waits until the auditor has been given all that the member has delivered by now.
func (m *member) awaitTail() {
	if !m.g.audited {
		return
	}
	delivered := m.status().Delivered
	m.g.await(func(context.Context, *rig.Member) error {
		check(m.g.auditor.Err())
		if shown := m.g.auditor.Next(m.number) - 1; shown < delivered {
			return fmt.Errorf("its tail has shown %d of %d", shown, delivered)
		}
		return nil
	}, m)
}

// drain stops the load, and waits until every member has delivered all of it.
func (g *group) drain() {
	for _, m := range g.members {
		m.stopPublishing()
	}
	g.checkLiveness()
	// checkLiveness made the members publish one after another, and the last member has delivered its own
	// message. All other messages are causes of that one, so that member has delivered everything.
	g.await(rig.Delivered(g.last().status().Delivered), g.members...)
	g.checkSoFar()
}

func (g *group) last() *member { return g.members[len(g.members)-1] }

// finalAudit kills a drained group, starts it again, reads every history once more, and audits the run.
func (g *group) finalAudit() {
	kill(g.members...)
	ctx, cancel := withTimeout(g.ctx)
	defer cancel()
	for _, m := range g.members {
		g.launch(m)
		for _, binary := range g.binaries() {
			g.auditor.Holds(m.number, 1, must(m.tail(ctx, binary, "--no-follow")))
		}
		m.noteEpochs()
	}
	note("every promise held: %v", must(g.auditor.Check()))
}

// noteEpochs gives the auditor the member's epochs, if the group has had any change of members.
func (m *member) noteEpochs() {
	if m.g.epoch == 0 {
		return
	}
	ctx, cancel := withTimeout(m.g.ctx)
	defer cancel()
	var epochs []audit.Epoch
	for _, listed := range must(m.Epochs(ctx)) {
		e := audit.Epoch{FirstIndex: listed.FirstIndex, Ordered: listed.Order == keys.TotalOrder}
		for _, person := range listed.Members {
			e.Members = append(e.Members, m.g.numberOf(person.ID))
		}
		epochs = append(epochs, e)
	}
	m.g.auditor.Epochs(m.number, epochs)
}
