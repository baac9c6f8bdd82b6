package keys

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

func TestEveryGroupFileCanBeReadAgain(t *testing.T) {
	hosts := func(count int, name string) (addrs []multiaddr.Multiaddr) {
		for port := range count {
			addrs = append(addrs, multiaddr.StringCast(fmt.Sprintf("/dns/%s/tcp/%d", name, port)))
		}
		return addrs
	}
	first := multiaddr.StringCast("/ip4/192.0.2.1/tcp/1")
	for why, c := range map[string]struct {
		size  int
		more  []multiaddr.Multiaddr
		whole bool
	}{
		"a long address that fits":  {1, hosts(1, strings.Repeat("a", 5000)), true},
		"an address of 1 MiB":       {1, hosts(1, strings.Repeat("a", textfile.MaxSize)), false},
		"one that fits only once":   {1, hosts(1, strings.Repeat("a", textfile.MaxSize*2/3)), false},
		"one that grows as quoted":  {1, hosts(1, strings.Repeat("\\\ufffd", textfile.MaxSize/12)), false},
		"no text form":              {2, slices.Concat(hosts(1, "a b"), hosts(1, `a"`), hosts(1, "\xff"), hosts(1, "a\n")), false},
		"many members, short names": {MaxMembers, hosts(maxAddrs-1, "a"), true},
		"many members, long names":  {MaxMembers, hosts(maxAddrs-1, strings.Repeat("a", 253)), false},
	} {
		var members []Member
		for i := range c.size {
			id := testIdentity(fmt.Sprint("m", i))
			members = append(members, Member{Name: id.Name(), ID: id.ID(), Addrs: append([]multiaddr.Multiaddr{first}, c.more...)})
		}
		g := must(NewGroup("team", members)).Renewal()
		read, err := ParseGroup(g.Marshal())
		if err != nil || read.ID() != g.ID() {
			t.Errorf("%s: %.200v", why, err)
			continue
		}
		for _, m := range append(read.Members(), read.Predecessor().Members()...) {
			if len(m.Addrs) == 0 || !m.Addrs[0].Equal(first) || (len(m.Addrs) == 1+len(c.more)) != c.whole {
				t.Fatalf("%s: %s has %d addresses: %.80s", why, m.Name, len(m.Addrs), m.Addrs)
			}
		}
	}
}
