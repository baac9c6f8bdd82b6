// Package nodetest gives a test a running group in one call.
//
// Nothing is mocked: the members are real nodes with real keys and stores, connected over loopback. Only the
// first key ceremony is left out: the test process makes the first group key itself, and gives each member its
// key share.
//
//	func TestGreeting(t *testing.T) {
//		g := nodetest.New(t, 4)
//		if _, err := g.Node(0).Publish(t.Context(), []byte("hello")); err != nil {
//			t.Fatal(err)
//		}
//		if got := g.Await(3, 1); string(got[0].Data) != "hello" {
//			t.Errorf("node4 delivered %q", got[0].Data)
//		}
//	}
package nodetest

import (
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A Group is a running group whose members are numbered from 0, and named node1, node2 and so on. Its methods
// fail the test on any error, so call them only from the test's own goroutine, as with [testing.T.FailNow].
// The nodes themselves can be used from any goroutine.
type Group struct{ group *testgroup.Group }

// New starts a group of size members, each opened with opts, and returns when
// all are connected and ready. When the test ends, the nodes are closed and
// their homes removed.
func New(tb testing.TB, size int, opts ...node.Option) *Group {
	tb.Helper()
	return &Group{testgroup.New(tb, size, opts...)}
}

// NewWithOrder is like [New], which makes a group with [keys.CausalOrder], but the group has the given order.
func NewWithOrder(tb testing.TB, size int, order keys.Order, opts ...node.Option) *Group {
	tb.Helper()
	return &Group{testgroup.DealWithOrder(tb, size, order, opts...).StartAll()}
}

// Node returns member i's running node. After [Group.Start], that is a new Node.
func (g *Group) Node(i int) *node.Node {
	g.group.Helper()
	return g.group.Node(i)
}

// Home returns member i's folder.
func (g *Group) Home(i int) string { return g.group.Home(i) }

// Stop closes member i's node, if it is running, and keeps its home.
func (g *Group) Stop(i int) {
	g.group.Helper()
	g.group.Stop(i)
}

// Start opens a stopped member again, with the group's options and then opts.
// It returns once the running members are connected and, if they are enough
// for a quorum, ready.
func (g *Group) Start(i int, opts ...node.Option) *node.Node {
	g.group.Helper()
	n := g.group.Start(i, opts...)
	g.group.AwaitLinks()
	return n
}

// Change changes the members as operators would: every running member approves, and a real key ceremony
// follows. The parameter add is how many new members join; they take the next numbers. remove lists the
// numbers of the members that leave. A quorum must be running, and so must every member that stays.
//
// Change returns once the new members are connected and ready. They may still be copying history, which
// [Group.Await] waits for. A removed member's node keeps running until [Group.Stop].
func (g *Group) Change(add int, remove ...int) {
	g.group.Helper()
	g.group.Change(g.group.Members(), g.group.Add(add), remove...)
	g.group.AwaitLinks()
}

// ChangeOrder switches the group to the given order, by a change that keeps the members. Every member must be
// running.
func (g *Group) ChangeOrder(order keys.Order) {
	g.group.Helper()
	g.group.ChangeOrder(order, nil)
	g.group.AwaitLinks()
}

// Await waits until member i has delivered count messages since the group was
// made, and returns those, in its order of delivery.
func (g *Group) Await(i, count int) []node.Message {
	g.group.Helper()
	return g.group.Await(i, count)
}
