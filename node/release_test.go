package node_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/proof"
)

var keepHomes = flag.String("keephomes", "", "write homes for a new format version to this folder")

// The homes in testdata/homes are never rewritten, and every release must be able to run them.
//
// For each format version there is a group of two, whose keys are only for tests. It has history in a Pebble
// table, in a segment file and in the write-ahead log. It also has batches that node2 has not received yet.
// From version 2 on it has a change of members, a token, topics and idempotency keys as well.
var (
	keptHistory = []string{"node1: in a table", "node2: ", "node1: " + segmentText, "node2: \xff\x00 in the log"}
	keptOpen    = []string{"node1: open", "node1: also open"}
)

// keptEnvelope gives node1's messages in the second epoch their topics and keys.
func keptEnvelope(seq uint64) node.Envelope {
	return node.Envelope{Topic: fmt.Sprint("kept/", seq), Key: fmt.Sprint("key ", seq)}
}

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
	if filepath.Base(version) != "v1" {
		checkKeptSinceVersion2(t, nodes[0], nodes[1])
	}
	trust, err := proof.ParseTrust(nodes[0].Epochs()[0].Fingerprint)
	noError(t, err)
	requireProof(t, nodes[1], trust, nodes[0].ID(), 1, "in a table")
	if got := verified(t, nodes[0], trust, node.Query{}, 0); len(got) != len(want) {
		t.Errorf("verified %.30q", got)
	}
	for i, n := range nodes {
		requireNoFaults(t, n)
		noError(t, n.Close())
		if got, err := exported(t, dirs[i]); err != nil || !slices.Equal(linesOf(got), want) {
			t.Errorf("delivered %.30q: %v", linesOf(got), err)
		}
	}
}

func checkKeptSinceVersion2(t *testing.T, sender, reader *node.Node) {
	if epochs := reader.Epochs(); len(epochs) != 2 || epochs[1].FirstIndex != 3 {
		t.Errorf("the epochs are %+v", epochs)
	}
	if tokens, err := home.ReadTokens(sender.Home()); err != nil || len(tokens) != 1 || tokens[0].Name != "kept" {
		t.Errorf("the tokens are %+v, %v", tokens, err)
	}
	next := uint64(2)
	for m, err := range reader.Read(t.Context(), node.Query{After: node.Cursor{sender.ID(): 1}, Topics: []string{"kept/*"}}) {
		noError(t, err)
		e := keptEnvelope(next)
		if seq, err := sender.PublishWith(t.Context(), e, m.Data); err != nil || seq != next || m.Topic != e.Topic || m.Time.IsZero() {
			t.Errorf("seq %d has topic %q and time %v, and its key gave %d, %v", next, m.Topic, m.Time, seq, err)
		}
		next++
	}
	if next != 5 {
		t.Errorf("the topics end before seq %d", next)
	}
}

func writeKeptHomes(t *testing.T, dir string) {
	g := nodetest.New(t, 2)
	publish := func(member int, line string) {
		var e node.Envelope
		if n := g.Node(member); member == 0 && n.Group().Epoch() > 0 {
			e = keptEnvelope(n.Status().Published + 1)
		}
		_, err := g.Node(member).PublishWith(t.Context(), e, []byte(line[len("node1: "):]))
		noError(t, err)
	}
	for i, line := range keptHistory {
		publish(i%2, line)
		for member := range 2 {
			if g.Await(member, i+1); i == 1 {
				g.Stop(member)
				g.Start(member)
			}
		}
		if i == 1 {
			g.Change(0)
		}
	}
	g.Stop(1)
	for _, line := range keptOpen {
		publish(0, line)
	}
	g.Stop(0)
	_, err := home.AddToken(t.Context(), g.Home(0), "kept", home.Read)
	noError(t, err)
	for i := range 2 {
		forgetAddresses(t, g.Home(i))
		noError(t, os.CopyFS(filepath.Join(dir, filepath.Base(g.Home(i))), os.DirFS(g.Home(i))))
	}
}

// forgetAddresses removes all addresses from a home, so that later test runs do not dial ports that belong to
// other programs by then.
func forgetAddresses(t *testing.T, dir string) {
	books, err := filepath.Glob(filepath.Join(dir, "addresses*"))
	noError(t, err)
	for _, path := range append(books, filepath.Join(dir, "last-join.txt")) {
		noError(t, os.RemoveAll(path))
	}
	path := filepath.Join(dir, home.GroupFile)
	group, err := os.ReadFile(path)
	noError(t, err)
	noError(t, os.WriteFile(path, regexp.MustCompile(`addrs = \[.*\]`).ReplaceAll(group, []byte("addrs = []")), 0o600))
}
