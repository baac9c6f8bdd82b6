package node_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
)

var keepHomes = flag.String("keephomes", "", "write homes for a new format version to this folder")

// The homes in testdata/homes are never rewritten, and every release must run them.
// Each version has a group of two, whose keys protect nothing. It has history in a
// table, a segment and the write-ahead log, and slots that node2 has yet to hear of.
var (
	keptHistory = []string{"node1: in a table", "node2: ", "node1: " + segmentText, "node2: \xff\x00 in the log"}
	keptOpen    = []string{"node1: open", "node1: also open"}
)

func linesOf(messages []node.Message) (lines []string) {
	for _, m := range messages {
		lines = append(lines, m.Name+": "+string(m.Data))
	}
	return lines
}

func TestKeptHomesOpenWholeAndRun(t *testing.T) {
	t.Parallel()
	if *keepHomes != "" {
		writeKeptHomes(t, *keepHomes)
	}
	versions, err := filepath.Glob("testdata/homes/v*")
	if err != nil || len(versions) == 0 {
		t.Fatalf("no kept homes: %v", err)
	}
	for _, version := range versions {
		t.Run(filepath.Base(version), func(t *testing.T) { runKeptHomes(t, version) })
	}
}

func runKeptHomes(t *testing.T, version string) {
	var nodes []*node.Node
	var dirs []string
	var peers []multiaddr.Multiaddr
	for i := range 2 {
		dir := copyOfHome(t, filepath.Join(version, fmt.Sprint("node", i+1)))
		if got, err := exported(t, dir); err != nil || !slices.Equal(linesOf(got), keptHistory) {
			t.Fatalf("exported %.30q: %v", linesOf(got), err)
		}
		n := openHome(t, dir, node.WithPeers(peers...))
		nodes, dirs, peers = append(nodes, n), append(dirs, dir), n.Addrs()
	}
	if seq := send(t, nodes[0], "new"); seq != 5 {
		t.Errorf("the next seq is %d", seq)
	}
	want := slices.Concat(keptHistory, keptOpen, []string{"node1: new"})
	for _, n := range nodes {
		waitFor(t, "the open slots are delivered", func() bool { return n.Delivered() >= uint64(len(want)) })
	}
	for i, n := range nodes {
		requireNoBlame(t, n)
		noError(t, n.Close())
		if got, err := exported(t, dirs[i]); err != nil || !slices.Equal(linesOf(got), want) {
			t.Errorf("delivered %.30q: %v", linesOf(got), err)
		}
	}
}

func writeKeptHomes(t *testing.T, dir string) {
	g := nodetest.New(t, 2)
	for i, line := range keptHistory {
		send(t, g.Node(i%2), line[len("node1: "):])
		for member := range 2 {
			if g.Await(member, i+1); i == 1 {
				g.Stop(member)
				g.Start(member)
			}
		}
	}
	g.Stop(1)
	for _, line := range keptOpen {
		send(t, g.Node(0), line[len("node1: "):])
	}
	g.Stop(0)
	for i := range 2 {
		noError(t, os.RemoveAll(filepath.Join(g.Home(i), "addresses"))) // those ports are no longer ours
		noError(t, os.CopyFS(filepath.Join(dir, filepath.Base(g.Home(i))), os.DirFS(g.Home(i))))
	}
}
