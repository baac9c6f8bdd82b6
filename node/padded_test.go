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
	"github.com/bcrb-net/bcrb/keys"
)

func TestAPaddedAddressStopsNobody(t *testing.T) {
	t.Parallel()
	padded := func(size int) string { return "/ip4/127.0.0.1/tcp/1/http-path/" + strings.Repeat("a", size) }
	c := formCrew(t, 4, false, nil, func(_ testing.TB, homes []string) { // as an earlier release could leave it
		path := filepath.Join(homes[0], home.GroupFile)
		file, err := os.ReadFile(path)
		noError(t, err)
		noError(t, os.WriteFile(path, bytes.Replace(file, []byte("addrs = []"), []byte(`addrs = ["`+padded(textfile.MaxSize)+`"]`), 1), 0o644))
	})
	requireReadable := func(name string) {
		file, err := os.ReadFile(filepath.Join(c.home(name), home.GroupFile))
		c.check(err)
		if _, err := keys.ParseGroup(file); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
	}
	requireReadable("node1")

	next, _ := c.propose("node4", nil)
	self, _ := next.Number(c.node("node4").ID())
	next, err := next.WithAddrs(self, []multiaddr.Multiaddr{multiaddr.StringCast(padded(textfile.MaxSize * 2 / 3))})
	c.check(err)
	c.approve(next, "node4", "node1", "node2") // node3 gets it only from their notices
	for _, name := range c.names() {
		c.fail(c.node(name).AwaitChange(c.patient(), next))
	}
	c.change(firstThree, nil, "node4")
	for _, name := range firstThree {
		requireReadable(name)
		c.stop(name)
		c.start(name)
	}
	c.deliver("node1", "after")
}
