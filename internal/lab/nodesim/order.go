package nodesim

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/protocol"
)

// This file has a run's part in the total order: the first epoch's order, switches, rival successors, and the liars
// in the agreement on blocks.

// drawOrders adds the orders to a plan. If forced is causal, every epoch is causal. If it is total, the first epoch
// is ordered, except in homes of the first release.
func (p *plan) drawOrders(d rng, forced keys.Order) {
	if forced == keys.CausalOrder || forced == "" && d.chance(0.35) {
		return
	}
	if p.Founding != migrated && (forced == keys.TotalOrder || d.chance(0.7)) {
		p.Order = keys.TotalOrder
	}
	// Few changes have no newcomer, as a rival needs. So add one.
	if d.chance(0.3) {
		s := round{Lead: between(d, 200*time.Millisecond, 4*time.Second), Change: new(change)}
		for range d.IntN(3) {
			s.Faults = append(s.Faults, drawFault(d, oneOf(d, cutInStore, cutInHome, freeze, partition, degradeLinks), true))
		}
		p.Rounds = append(p.Rounds, s)
	}
	order := p.Order
	for _, s := range p.Rounds {
		if c := s.Change; c != nil {
			if c.Switch = d.chance(0.35) || order == keys.CausalOrder && d.chance(0.7); c.Switch {
				order = opposite(order)
			}
			if c.Add == 0 && !c.Wipe && d.chance(0.7) {
				c.RivalAfter = between(d, 2*p.Link.Delay, 20*p.Link.Delay)
			}
		}
	}
}

func opposite(order keys.Order) keys.Order {
	if order == keys.TotalOrder {
		return keys.CausalOrder
	}
	return keys.TotalOrder
}

// maySwitch reports whether the members would approve an epoch with the other order. A liar looks like a release
// that is too old, and so blocks a group's first ordered epoch.
func (w *world) maySwitch() bool {
	return w.wasOrdered || !slices.ContainsFunc(w.present, func(m *member) bool { return m.lies.Load() })
}

// startRival waits for a while, and then makes all the operators approve a rival of next in its place. The rival has
// the same members and the other order. Either proposal may win, and both may get an approval certificate.
func (w *world) startRival(next *keys.Group, after time.Duration, backers []*member) error {
	rival, err := next.Predecessor().SuccessorWithOrder(next.Members(), opposite(next.Order()))
	if err != nil {
		return err
	}
	time.Sleep(after)
	w.note("rival successor", backers...)
	for _, m := range backers {
		m.rival.Store(rival)
		m.ask(rival)
	}
	return nil
}

// cameTooLate reports whether a node has refused a rival only because the other proposal was ahead of it.
func cameTooLate(n *node.Node, rival *keys.Group, err error) bool {
	return n.Group().Epoch() >= rival.Epoch() || strings.Contains(err.Error(), "another change is already taking effect")
}

// enterOrder checks the order of the epoch that has just begun, and records it.
func (w *world) enterOrder(order, proposed keys.Order, contested bool) error {
	switch {
	case contested && order == proposed:
		w.note("the rival loses")
	case contested:
		w.note("the rival wins")
	case order != proposed:
		return fmt.Errorf("another order: epoch %d is %s, and %s was proposed", w.epoch, order, proposed)
	}
	if order != w.order {
		w.note("switch to "+string(order), w.running...)
	}
	w.order, w.wasOrdered = order, w.wasOrdered || order == keys.TotalOrder
	return nil
}

// inBlocks returns what a liar does in the agreement on blocks, if its epoch has any. Whether or not it lies there,
// it watches for shares that would let it read a batch before the batch has its place.
func (w *world) inBlocks(m *member, order keys.Order) adversary.All {
	if order != keys.TotalOrder {
		return nil
	}
	behaviours := adversary.All{adversary.WatchShares{Seen: func(name string, slot protocol.Slot, early bool) {
		if w.everyone()[localgroup.Number(name)].lies.Load() {
			return
		}
		if w.note("a share is watched"); early {
			w.failf("not blind: %s gives its share for slot %v before it has settled that slot's block", name, slot)
		}
	}}}
	d := newRNG(w.seed, liesStream+uint64(m.number))
	if d.chance(0.2) {
		return behaviours
	}
	lie := adversary.FalseStatements{Lie: oneOf(d, adversary.BlockLies...)}
	for _, i := range d.Perm(len(w.present))[:1+d.IntN(len(w.present))] {
		lie.To = append(lie.To, w.present[i].String())
	}
	lie.Told = sync.OnceFunc(func() { w.note("in blocks: "+string(lie.Lie), m) })
	return append(behaviours, lie)
}
