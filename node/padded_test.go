package node_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/keys"
)

func TestAPaddedAddressStopsNobody(t *testing.T) {
	t.Parallel()
	padded := func(size int) string { return "/ip4/127.0.0.1/tcp/1/http-path/" + strings.Repeat("a", size) }
	g := testgroup.Deal(t, 4)
	path := filepath.Join(g.Home(node1), home.GroupFile) // an earlier release could leave such a file
	file, err := os.ReadFile(path)
	noError(t, err)
	noError(t, os.WriteFile(path, bytes.Replace(file, []byte("addrs = []"), []byte(`addrs = ["`+padded(textfile.MaxSize)+`"]`), 1), 0o644))
	g.StartAll()
	requireReadable := func(i int) {
		file, err := os.ReadFile(filepath.Join(g.Home(i), home.GroupFile))
		g.Check(err)
		if _, err := keys.ParseGroup(file); err != nil {
			t.Fatalf("%s: %v", g.Local.Name(i), err)
		}
	}
	requireReadable(node1)

	next, _ := g.Propose(node4, nil)
	self, _ := next.Number(g.Node(node4).ID())
	next, err = next.WithAddrs(self, []multiaddr.Multiaddr{multiaddr.StringCast(padded(textfile.MaxSize * 2 / 3))})
	g.Check(err)
	g.Approve(next, node4, node1, node2) // node3 learns the proposal only from the others' notices
	g.AwaitChange(next, g.Members()...)
	g.Change(firstThree, nil, node4)
	for _, i := range firstThree {
		requireReadable(i)
		g.Restart(i)
	}
	g.Deliver(node1, "after")
}
