package node_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
)

// A newcomer loses power between making its store and noting that, and is removed.
func TestStoreLeftFromAnEarlierJoinIsRefused(t *testing.T) {
	t.Parallel()
	g := testgroup.New(t, 4)
	newcomer := g.Add(1)
	g.Change(firstThree, newcomer)
	g.Stop(node5)
	for _, unwritten := range []string{home.StartedFile, home.ShareFile, home.CertificateFile} {
		g.Check(os.Remove(filepath.Join(g.Home(node5), unwritten)))
	}
	all := g.Members()
	g.AwaitChange(g.Node(node1).Group(), node4)
	g.Change(all, nil, node5)

	next, join := g.Propose(node1, newcomer)
	g.Approve(next, all...)
	requireOneLine(t, g.Open(g.Bounded(), node5, join), "move that folder away")
	g.Check(os.Rename(filepath.Join(g.Home(node5), home.DataDir), filepath.Join(t.TempDir(), "left over")))
	g.Start(node5, join)
	g.Deliver(node5, "hello")
}
