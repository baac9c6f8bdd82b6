//go:build linux

package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/lab/audit"
)

// lanes is how many publish commands run at once. One alone is seldom caught between its
// message's write and its own exit.
const lanes = 6

// An order is a message that the publisher sends until a command confirms it.
type order struct {
	key, text string
	attempt   *audit.Attempt
	seq       uint64 // zero until it is confirmed
}

// A lane sends one order after another. All but its last are confirmed.
type lane struct {
	*member
	orders []*order
}

// retry kills a publisher and its node together, again and again.
func retry(g *group) {
	g.startAudited(0)
	m := g.members[0]
	var publisher []*lane
	for range lanes {
		publisher = append(publisher, &lane{member: m})
	}
	unanswered := map[uint64]bool{} // seqs that were on the node's disk, and not confirmed, after a kill
	for g.killed < *retries || g.epoch == 0 {
		m.publishUntilKilled(publisher)
		g.start(m)
		stored := m.unconfirmed(publisher)
		for _, seq := range stored {
			unanswered[seq] = true
		}
		// The change comes between a message's write and its retry.
		if g.epoch == 0 && g.killed >= *retries/2 && len(stored) > 0 {
			g.change(change{newcomer: g.recruit("", true), leaver: g.last()})
		}
	}
	for _, l := range publisher {
		check(l.send(g.ctx))
	}

	// A key from before all the kills and the change is still known.
	first := publisher[0].orders[0]
	if seq := parseSeq(m.run("publish", first.flags(first.text)...)); seq != first.seq {
		failf("the key %s had seq %d, and now has %d", first.key, first.seq, seq)
	}
	m.refuses("key", "publish", first.flags("another message")...)
	note("in %d kills and a change of members, %d commands died unanswered with their message stored", g.killed, len(unanswered))
	g.rest()
	g.judge()
}

// publishUntilKilled lets at least one message through, so that the run moves on however
// slow the machine is, and then kills the commands and the node at a random moment.
func (m *member) publishUntilKilled(publisher []*lane) {
	g, progress := m.g, task.NewSignal()
	alive, killCommands := context.WithCancel(g.ctx)
	defer killCommands()
	works := []func(){func() {
		select {
		case <-progress:
		case <-alive.Done():
		}
		g.sleepUpTo(30 * time.Millisecond)
		killCommands()
		kill(m)
		g.killed++
	}}
	for _, l := range publisher {
		works = append(works, func() {
			for err := l.send(alive); alive.Err() == nil; err = l.send(alive) {
				check(err)
				progress.Raise()
			}
		})
	}
	g.together(works...)
}

// send runs one command, for the lane's last order or else a new one.
func (l *lane) send(ctx context.Context) error {
	if len(l.orders) == 0 || l.orders[len(l.orders)-1].seq > 0 {
		attempt, payloads := l.g.ledger.Attempt(l.number, 1, 40)
		text := string(payloads[0])
		l.orders = append(l.orders, &order{key: fmt.Sprint("order-", strings.Fields(text)[0]), text: text, attempt: attempt})
	}
	o := l.orders[len(l.orders)-1]
	out, err := l.try(ctx, "publish", o.flags(o.text)...)
	if err == nil {
		o.seq = parseSeq(out)
		o.attempt.Accepted(o.seq)
	}
	return err
}

func (o *order) flags(text string) []string {
	return []string{"--topic", "orders", "--id", o.key, text}
}

// unconfirmed returns the seqs that the node has and the publisher does not know of.
func (m *member) unconfirmed(publisher []*lane) (seqs []uint64) {
	confirmed := map[uint64]bool{}
	for _, l := range publisher {
		for _, o := range l.orders {
			confirmed[o.seq] = true
		}
	}
	for seq := range m.status().Published {
		if !confirmed[seq+1] {
			seqs = append(seqs, seq+1)
		}
	}
	return seqs
}
