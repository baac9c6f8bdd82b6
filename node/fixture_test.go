package node_test

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/node"
)

// The members' numbers, by their names. A newcomer takes the next one.
const (
	node1 = iota
	node2
	node3
	node4
	node5
	node6
	node7
)

var firstThree = []int{node1, node2, node3}

var waitFor = testgroup.Until

// newGated starts a group in which every member's host has gates, with which a test can block its streams.
func newGated(t *testing.T, size int, opts ...node.Option) *testgroup.Group {
	g := testgroup.Deal(t, size, opts...)
	for i := range size {
		g.Gate(i)
	}
	return g.StartAll()
}

// muteNode4 keeps the first three members from reading node4's log, until unmute is called.
func muteNode4(g *testgroup.Group) (unmute func()) {
	for _, i := range firstThree {
		g.Gates[i].Shut(gate.Log, g.Node(node4).ID())
	}
	return func() {
		for _, i := range firstThree {
			g.Gates[i].Open()
		}
	}
}

// awaitCleanup waits until the members have deleted everything of earlier epochs but the history.
func awaitCleanup(g *testgroup.Group, members ...int) {
	g.Helper()
	for _, i := range members {
		g.Until(g.Local.Name(i)+" has deleted the ended epochs", func() bool {
			kept, _ := filepath.Glob(filepath.Join(g.Home(i), "epochs", "*"))
			return len(kept) == 0 && !home.HasSuccessors(g.Home(i)) && len(g.Node(i).Status().Notes) == 0
		})
	}
}

func awaitNote(g *testgroup.Group, i int, part string) {
	g.Helper()
	g.Until(g.Local.Name(i)+" says "+part, func() bool { return hasNote(g, i, part) })
}

func send(t *testing.T, n *node.Node, text string) uint64 {
	t.Helper()
	seq, err := n.Publish(t.Context(), []byte(text))
	noError(t, err)
	return seq
}

func textsOf(messages []node.Message) (texts []string) {
	for _, m := range messages {
		texts = append(texts, string(m.Data))
	}
	return texts
}

func requireNoFaults(t *testing.T, n *node.Node) {
	t.Helper()
	for _, m := range n.Status().Members {
		if m.Faults > 0 {
			t.Errorf("%s is blamed for: %s", m.Name, m.LastFault)
		}
	}
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func requireOneLine(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) || strings.Contains(err.Error(), "\n") {
		t.Fatalf("want one line with %q, got: %v", phrase, err)
	}
}

func rejoin(g *testgroup.Group, i int, groupFile string) (setAside string) {
	g.Helper()
	setAside, err := node.Rejoin(g.Home(i), groupFile)
	g.Check(err)
	return setAside
}

func hasNote(g *testgroup.Group, i int, part string) bool {
	return slices.ContainsFunc(g.Node(i).Status().Notes, func(note string) bool { return strings.Contains(note, part) })
}
