package nodetest_test

import (
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

func publish(t *testing.T, n *node.Node, text string) {
	t.Helper()
	if _, err := n.Publish(t.Context(), []byte(text)); err != nil {
		t.Fatal(err)
	}
}

func TestStoppedMembersComeBack(t *testing.T) {
	const size = 4
	g := nodetest.New(t, size)
	for i := range size {
		if status := g.Node(i).Status(); !status.Ready {
			t.Fatalf("New returned before %s was ready", status.Name)
		}
	}

	g.Stop(3)
	publish(t, g.Node(0), "one is down")
	g.Await(1, 1)

	// Every port changes, so no member knows where to find another.
	for i := range size {
		g.Stop(i)
	}
	for i := range size {
		g.Start(size - 1 - i)
	}
	publish(t, g.Node(3), "all were down")

	for i := range size {
		got := g.Await(i, 2)
		if got[0].Name != "node1" || string(got[0].Data) != "one is down" ||
			got[1].Name != "node4" || string(got[1].Data) != "all were down" {
			t.Errorf("member %d delivered %+v", i, got)
		}
	}
}

func TestChangeReplacesMembers(t *testing.T) {
	g := nodetest.New(t, 4)
	publish(t, g.Node(3), "first")
	for i := range 4 {
		g.Await(i, 1)
	}
	g.Stop(3)
	g.Change(1, 3)
	publish(t, g.Node(4), "second")
	g.Await(0, 2)

	// No member stays, so the newcomers know of each other only from Change.
	g.Change(2, 0, 1, 2, 4)
	publish(t, g.Node(5), "third")
	var got []string
	for _, m := range g.Await(6, 3) {
		got = append(got, m.Name+" "+string(m.Data))
	}
	if want := []string{"node4 first", "node5 second", "node6 third"}; !slices.Equal(got, want) {
		t.Errorf("the last newcomer delivered %q, want %q", got, want)
	}
	if status := g.Node(0).Status(); !status.Left {
		t.Errorf("a removed member's status is %+v", status)
	}
}
