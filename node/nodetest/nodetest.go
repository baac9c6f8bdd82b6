// Package nodetest gives a test a running group in one call.
//
// Nothing is mocked: the members are real nodes with real keys and stores,
// connected over loopback. Only the first key ceremony is replaced, by a dealer.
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
	"context"
	"slices"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/node"
)

// patience bounds every wait. It is long because a test that is going to pass
// never uses it up, however loaded the machine.
const patience = 2 * time.Minute

// A Group is a set of members numbered from 0 and named node1, node2 and so
// on. Its methods fail the test on error, so, like [testing.T.FailNow], they
// belong on the test's own goroutine; the nodes can be used from any.
type Group struct {
	tb    testing.TB
	local *localgroup.Group
	opts  []node.Option
}

// New starts a group of size members, each opened with opts, and returns when
// all are connected and ready. When the test ends, the nodes are closed and
// their homes removed.
func New(tb testing.TB, size int, opts ...node.Option) *Group {
	tb.Helper()
	local, err := localgroup.New(tb.TempDir(), size)
	if err != nil {
		tb.Fatalf("nodetest: %v", err)
	}
	tb.Cleanup(func() {
		if err := local.Close(); err != nil {
			tb.Errorf("nodetest: %v", err)
		}
	})
	g := &Group{tb: tb, local: local, opts: opts}
	for i := range size {
		g.open(i, nil)
	}
	g.awaitLinks()
	return g
}

// Node returns member i's running node. After [Group.Start] it is a new one.
func (g *Group) Node(i int) *node.Node {
	g.tb.Helper()
	n := g.local.Node(i)
	if n == nil {
		g.tb.Fatalf("nodetest: %s is stopped; call Start(%d) first", g.local.Name(i), i)
	}
	return n
}

// Home returns member i's folder.
func (g *Group) Home(i int) string { return g.local.Home(i) }

// Stop closes member i's node, if it is running, and keeps its home.
func (g *Group) Stop(i int) {
	g.tb.Helper()
	if err := g.local.Stop(i); err != nil {
		g.tb.Fatalf("nodetest: %v", err)
	}
}

// Start opens a stopped member again, with the group's options and then opts.
// It returns once the running members are connected and, if they are enough
// for a quorum, ready.
func (g *Group) Start(i int, opts ...node.Option) *node.Node {
	g.tb.Helper()
	n := g.open(i, opts)
	g.awaitLinks()
	return n
}

// Change adds that many new members, which take the next numbers, and removes
// those listed, as operators would: every running member approves, and a real key
// ceremony follows. It needs a quorum running, and every member that stays.
//
// It returns once the new members are connected and ready. Newcomers may still be
// copying history, which [Group.Await] waits for. A removed member that was running
// runs on, as one that has left, until [Group.Stop].
func (g *Group) Change(add int, remove ...int) {
	g.tb.Helper()
	ctx, cancel := context.WithTimeout(g.tb.Context(), patience)
	defer cancel()
	if err := g.local.Change(ctx, add, remove, g.opts...); err != nil {
		g.tb.Fatalf("nodetest: %v", err)
	}
	g.awaitLinks()
}

// Await waits until member i has delivered count messages since the group was
// made, and returns those, in its order of delivery.
func (g *Group) Await(i, count int) []node.Message {
	g.tb.Helper()
	if count <= 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(g.tb.Context(), patience)
	defer cancel()
	var got []node.Message
	for m, err := range g.Node(i).Messages(ctx, 1) {
		if err != nil {
			g.tb.Fatalf("nodetest: %s delivered %d of %d messages: %v", g.local.Name(i), len(got), count, err)
		}
		got = append(got, m)
		if len(got) == count {
			break
		}
	}
	return got
}

func (g *Group) open(i int, extra []node.Option) *node.Node {
	g.tb.Helper()
	ctx, cancel := context.WithTimeout(g.tb.Context(), patience)
	defer cancel()
	n, err := g.local.Start(ctx, i, slices.Concat(g.opts, extra)...)
	if err != nil {
		g.tb.Fatalf("nodetest: %v", err)
	}
	return n
}

func (g *Group) awaitLinks() {
	g.tb.Helper()
	ctx, cancel := context.WithTimeout(g.tb.Context(), patience)
	defer cancel()
	if err := g.local.AwaitLinks(ctx); err != nil {
		g.tb.Fatalf("nodetest: %v", err)
	}
}
