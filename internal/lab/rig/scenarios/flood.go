//go:build linux

package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

// In a flood, each correct member has this many callers. Each caller publishes floodBatch as fast as the node
// accepts it.
const callers = 4

var floodBatch = slices.Repeat([][]byte{make([]byte, 100)}, 64)

// An attack is what the fourth member does.
type attack struct {
	name      string
	behaviour adversary.Behaviour // nil if it breaks no rule; the throughput then has no target
	publishes [][]byte            // a batch that it sends as fast as it can
}

var attacks = []attack{
	{"far-slots", adversary.FarSlots{}, nil},
	{"repeats", adversary.Repeats{}, nil},
	{"stuck-acks", adversary.StuckAcks{}, nil},
	{"repair", adversary.RepairRequests{}, nil},
	{"hang-ups", adversary.HangUps{}, nil},
	{"chatter", adversary.Chatter{}, nil},
	{"flood", adversary.Flood{}, nil},
	{"withhold", adversary.Withhold{From: []string{"node3"}, Kinds: []protocol.Kind{protocol.Init, protocol.Echo, protocol.Ready, protocol.Ack}}, slices.Repeat(floodBatch, callers)},
	{"hog", nil, [][]byte{make([]byte, node.MaxMessageSize)}},
}

// flood compares a fresh group under each attack with one whose fourth member is honest.
func flood(ctx context.Context) {
	chosen := attacks
	if *only != "" {
		names := strings.Split(*only, ",")
		chosen = slices.DeleteFunc(slices.Clone(attacks), func(a attack) bool { return !slices.Contains(names, a.name) })
		if len(chosen) < len(names) {
			failf("-attacks names an unknown attack; without it, all are run and named")
		}
	}
	note("a member that breaks the rules must leave a third of the usual rate, and the slowest member 95%%")
	var usual float64
	for i, a := range append([]attack{{name: "usual"}}, chosen...) {
		setup{size: 4}.of(func(g *group) {
			rate, keptUp, peak := a.measure(g)
			if i == 0 {
				usual = rate
			}
			lawful := a.behaviour == nil
			report(lawful || rate >= usual/3 && keptUp >= 0.95, "%s: %.0f messages a second, %.0f%% of usual; the slowest member has %.1f%% of what the fastest has",
				a.name, rate, 100*rate/usual, 100*keptUp)
			report(peak < memoryLimit, "%s: peak memory %v (target: under %v)", a.name, peak, memoryLimit)
		})(ctx)
	}
}

// measure runs the attack. rate is how many of the correct senders' messages the slowest member delivered
// each second. keptUp is the slowest member's count of all messages as a share of the fastest member's. peak
// is the highest peak memory of any member.
func (a attack) measure(g *group) (rate, keptUp float64, peak size) {
	var behaviours []adversary.Behaviour
	if a.behaviour != nil {
		behaviours = append(behaviours, a.behaviour)
	}
	faulty := g.last()
	attacker := must(adversary.Start(faulty.Home, behaviours...))
	defer attacker.Close()
	g.members, g.faulty = without(g.members, faulty), faulty.Name
	var load []func(context.Context)
	for _, m := range g.members {
		m.Flags = append(m.Flags, "--peer", attacker.Addr().String())
		for range callers {
			load = append(load, func(ctx context.Context) {
				for {
					must(m.publish(ctx, floodBatch))
				}
			})
		}
	}
	load = append(load, func(ctx context.Context) {
		for a.publishes != nil && ctx.Err() == nil {
			check(attacker.Publish(ctx, a.publishes...))
		}
	})
	g.start(g.members...)
	g.awaitLinks()
	// Give the repair attack a large batch to ask for.
	must(g.members[0].publish(g.ctx, [][]byte{make([]byte, node.MaxMessageSize)}))

	stop, began := g.background(load...), time.Now()
	g.sleep(*attackTime)
	// Ask all members at once, while the load still runs, so that their counts can be compared.
	fromAll, fromCorrect := make([]float64, len(g.members)), make([]float64, len(g.members))
	var asking []func()
	for i, m := range g.members {
		asking = append(asking, func() {
			s := m.status()
			fourth := s.Members[slices.IndexFunc(s.Members, func(o node.MemberStatus) bool { return o.ID == faulty.id })]
			fromAll[i], fromCorrect[i] = float64(s.Delivered), float64(s.Delivered-fourth.Delivered)
		})
	}
	g.together(asking...)
	rate, peak = slices.Min(fromCorrect)/time.Since(began).Seconds(), peakMemory(g.members...)
	stop()
	g.stop(g.members...)
	if rate == 0 || a.behaviour != nil && attacker.Score().Tried == 0 {
		failf("%s: the load or the attack never got under way", a.name)
	}
	return rate, slices.Min(fromAll) / slices.Max(fromAll), peak
}
