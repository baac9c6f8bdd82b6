//go:build linux

package main

import (
	encoding "encoding/binary"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/lab/delay"
)

// probeEvery returns the time between two probe messages. It grows with the square of the group's size, as the
// cost of a batch does when all members share one machine. A pause in delivery may begin just after one probe,
// and is measured only from the next. So it can exceed the longest measured wait by this interval.
func (g *group) probeEvery() time.Duration { return time.Duration(g.size*g.size) * time.Millisecond }

// pauseWithin returns a scenario that times the replacement of a running member, and of a dead one. No other
// member can be down, because the new key needs all members that stay.
func pauseWithin(target time.Duration) func(*group) {
	return func(g *group) {
		g.start(g.members...)
		g.awaitLinks()
		for _, leaver := range []string{"running", "dead"} {
			var longest, usual []time.Duration
			for range *pauses {
				waits := g.timeReplacement(leaver == "dead")
				slices.Sort(waits)
				longest, usual = append(longest, slices.Max(waits)), append(usual, waits[len(waits)/2])
			}
			report(slices.Max(longest)+g.probeEvery() < target, "n = %d, links of %v, a %s member replaced: longest waits %v (target: under %v); usual wait %v, with a message every %v",
				g.size, g.delay, leaver, longest, target, slices.Min(usual), g.probeEvery())
		}
	}
}

// timeReplacement replaces a member while the members that stay publish in turn. It returns their waits.
func (g *group) timeReplacement(dead bool) []time.Duration {
	c := change{newcomer: g.newNewcomer(), leaver: g.last(), dead: dead}
	staying := without(g.members, c.leaver)
	if dead {
		kill(c.leaver)
	}
	return g.timeProbes(staying, func() {
		g.sleep(time.Second)
		g.change(c)
		g.awaitLinks()
		g.checkDelayed()
		g.sleep(time.Second)
	})
}

// timeProbes makes the members publish in turn, for as long as work takes. It returns the time from each call until
// each of their readers had the message.
func (g *group) timeProbes(staying []*member, work func()) []time.Duration {
	from, began, over := staying[0].status().Delivered+1, time.Now(), make(chan struct{})
	works := []func(){
		func() { g.sendProbes(staying, began, over) },
		func() {
			defer close(over)
			work()
		},
	}
	waits := make([][]time.Duration, len(staying))
	for i, m := range staying {
		works = append(works, func() { waits[i] = m.readProbes(from, began) })
	}
	g.together(works...)
	return slices.Concat(waits...)
}

// sendProbes publishes timestamped messages at an even pace, without waiting for earlier calls. It ends with
// an empty message, which comes after all the others at every member.
func (g *group) sendProbes(members []*member, began time.Time, over <-chan struct{}) {
	ctx, cancel := withTimeout(g.ctx)
	defer cancel()
	var calls errgroup.Group
	for turn, ticks := 0, time.Tick(g.probeEvery()); ; turn++ {
		select {
		case <-ticks:
		case <-over:
			check(calls.Wait())
			must(members[0].Publish(ctx, nil))
			return
		}
		m, message := members[turn%len(members)], make([]byte, messageSize)
		encoding.BigEndian.PutUint64(message, uint64(time.Since(began)))
		calls.Go(func() error {
			seq, err := m.Publish(ctx, message)
			if err != nil {
				return err
			}
			return m.AwaitDelivery(ctx, seq)
		})
	}
}

func (m *member) readProbes(from uint64, began time.Time) (waits []time.Duration) {
	ctx, cancel := withTimeout(m.g.ctx)
	defer cancel()
	for message, err := range m.Messages(ctx, from) {
		if check(err); len(message.Data) == 0 {
			break
		}
		if len(message.Data) == messageSize {
			waits = append(waits, since(began.Add(time.Duration(encoding.BigEndian.Uint64(message.Data)))))
		}
	}
	return waits
}

// checkDelayed fails if the scenario delays its links, but some link bypasses the proxy.
func (g *group) checkDelayed() {
	if g.proxy == nil {
		return
	}
	for _, m := range g.members {
		for _, link := range m.status().Members {
			dialled := slices.ContainsFunc(g.members, func(to *member) bool { return link.Addr == loopback(to.port) })
			if !link.Self && !dialled && !strings.Contains(link.Addr, "/"+delay.Source.String()+"/") {
				failf("%s reaches %s around the delaying proxy, at %q", m.Name, link.Name, link.Addr)
			}
		}
	}
}
