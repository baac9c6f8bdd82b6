package testgroup

import (
	"context"

	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// Add makes the homes of newcomers, and returns their numbers.
func (g *Group) Add(count int) (newcomers []int) {
	g.Helper()
	if count < 0 {
		g.Fatalf("cannot add %d members", count)
	}
	for range count {
		i, err := g.Local.Add()
		g.Check(err)
		g.setListenAddr(i)
		newcomers = append(newcomers, i)
	}
	return newcomers
}

// Change is [localgroup.Group.Change]. Propose, Approve, Begin and AwaitChange are its single steps.
func (g *Group) Change(approvers, add []int, remove ...int) *keys.Group {
	g.Helper()
	next, err := g.Local.Change(g.Bounded(), approvers, add, remove)
	g.Check(err)
	return next
}

// ChangeOrder is like Change with all running members as the approvers, but the next epoch has the given order.
func (g *Group) ChangeOrder(order keys.Order, add []int, remove ...int) *keys.Group {
	g.Helper()
	approvers := g.Members()
	if len(approvers) == 0 {
		g.Fatal("a change needs running members")
	}
	next, err := g.Local.ProposeWithOrder(approvers[0], order, add, remove)
	g.Check(err)
	g.Check(g.Local.Adopt(g.Bounded(), next, approvers, add))
	return next
}

// Propose returns the next epoch's group, and the option with which a newcomer joins it.
func (g *Group) Propose(by int, add []int, remove ...int) (*keys.Group, node.Option) {
	g.Helper()
	next, err := g.Local.Propose(by, add, remove)
	g.Check(err)
	return next, node.WithJoin(g.Local.File(next))
}

// Approve makes the members approve a proposal.
func (g *Group) Approve(next *keys.Group, by ...int) {
	g.Helper()
	for _, i := range by {
		g.Check(g.Node(i).Approve(g.Bounded(), next))
	}
}

// Begin opens a member in the background. It is for a member that has to wait for its epoch.
func (g *Group) Begin(ctx context.Context, i int, opts ...node.Option) *localgroup.Opening {
	o := g.Local.Begin(ctx, i, opts...)
	g.Cleanup(func() { _ = o.Wait() })
	return o
}

// AwaitChange waits until the members have gone through the change to next.
func (g *Group) AwaitChange(next *keys.Group, members ...int) {
	g.Helper()
	for _, i := range members {
		g.Check(g.Node(i).AwaitChange(g.Bounded(), next))
	}
}
