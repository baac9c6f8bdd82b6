package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

// showMembers lists the members of g, so that people can check them before the names become permanent. It adds
// "(you)" to the member whose peer ID is self. If self is empty, no member is marked.
func showMembers(w io.Writer, g *keys.Group, self peer.ID) {
	members := g.Members()
	slices.SortFunc(members, func(a, b keys.Member) int { return strings.Compare(strings.ToLower(a.Name), strings.ToLower(b.Name)) })
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, m := range members {
		name := m.Name
		if m.ID == self {
			name += " (you)"
		}
		fmt.Fprintf(table, "  %s\t%s\t%s\n", name, m.ID, display.Escape(describeAddrs(m.Addrs)))
	}
	_ = table.Flush() // a Builder cannot fail
	var order string
	if g.Ordered() {
		order = ", which has a total order"
	}
	fmt.Fprintf(w, "bcrb-node: members of %q%s:\n%s", g.Name(), order, text.String())
}

func describeAddrs(addrs []multiaddr.Multiaddr) string {
	if len(addrs) == 0 {
		return "no address"
	}
	texts := make([]string, len(addrs))
	for i, addr := range addrs {
		texts[i] = addr.String()
	}
	return strings.Join(texts, " ")
}

// showJoined lists the members of the group that the home in dir is joining. It reads the home's copy of the
// group file, because the file given to --join may have been a pipe.
func showJoined(w io.Writer, dir string) {
	id, err := home.ReadIdentity(dir)
	if err != nil {
		return // the node has just read the identity and the group file, and reports any error in them itself
	}
	if g, err := home.ReadGroup(dir); err == nil {
		showMembers(w, g, id.ID())
	}
}
