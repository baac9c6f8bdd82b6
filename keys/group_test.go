package keys

import (
	"crypto/rand"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
)

func TestSizesAndNumbers(t *testing.T) {
	for n, faults := range map[int]int{1: 0, 3: 0, 4: 1, 6: 1, 7: 2, 128: 42} {
		g := newFixture(n).group
		if g.Size() != n || g.Faults() != faults || g.Threshold() != n-faults {
			t.Errorf("n = %d: size %d, faults %d, threshold %d", n, g.Size(), g.Faults(), g.Threshold())
		}
		for i, m := range g.Members() {
			if got, ok := g.Number(m.ID); !ok || got != i || i > 0 && g.Member(i-1).ID >= m.ID {
				t.Errorf("n = %d: member %d is out of order", n, i)
			}
		}
		if _, ok := g.Number(testIdentity("stranger").id); ok {
			t.Error("a stranger has a number")
		}
	}
}

func TestGroupIDCoversAllButAddresses(t *testing.T) {
	g := newFixture(4).group
	edited := func(edit func([]Member)) GroupID {
		members := g.Members()
		edit(members)
		return must(newGroup(firstProtocol, g.name, g.salt, members, lineage{})).ID()
	}
	if edited(slices.Reverse) != g.id || edited(func(m []Member) { m[0].Addrs = []multiaddr.Multiaddr{multiaddr.StringCast("/ip6/::1/tcp/1")} }) != g.id {
		t.Error("order or addresses changed the ID")
	}
	for what, id := range map[string]GroupID{
		"salt":        must(NewGroup(g.name, g.members)).ID(),
		"name":        must(newGroup(firstProtocol, "other", g.salt, g.members, lineage{})).ID(),
		"member name": edited(func(m []Member) { m[0].Name = strings.ToUpper(m[0].Name) }),
		"peer ID":     edited(func(m []Member) { m[0].ID = testIdentity("stranger").id }),
	} {
		if id == g.id || id.Fingerprint() == g.Fingerprint() {
			t.Errorf("another %s gives the same ID", what)
		}
	}
}

func TestWithAddrsLeavesTheGroupAlone(t *testing.T) {
	g := newFixture(4).group
	before := string(g.Marshal())
	addr := multiaddr.StringCast("/ip6/::1/tcp/9")
	changed := must(ParseGroup(must(g.WithAddrs(2, []multiaddr.Multiaddr{addr, addr})).Marshal()))
	if got := changed.Member(2).Addrs; changed.ID() != g.ID() || len(got) != 1 || !got[0].Equal(addr) || string(g.Marshal()) != before {
		t.Errorf("got %s", changed.Marshal())
	}
	wantError(t, errorOf(g.WithAddrs(4, nil)), "no member number 4")
}

func TestNewGroupRefuses(t *testing.T) {
	members := newFixture(4).group.members
	for _, name := range []string{"", strings.Repeat("a", 256), "a\nb", "a\u0085", "\xff"} {
		wantError(t, errorOf(NewGroup(name, members)), "not a valid group name")
	}
	for _, name := range []string{"", "-a", "a b", "é", "a\n", strings.Repeat("a", 65)} {
		wantError(t, errorOf(NewIdentity(name)), "not a valid member name")
		wantError(t, errorOf(NewGroup("g", []Member{{Name: name, ID: members[0].ID}})), "not a valid member name")
	}
	wantError(t, errorOf(NewGroup("g", nil)), "no members")
	wantError(t, errorOf(NewGroup("g", append(newFixture(128).group.Members(), Member{Name: "x", ID: testIdentity("x").id}))), "at most 128")

	_, secp, _ := crypto.GenerateSecp256k1Key(rand.Reader)
	// The same key, with its two protobuf fields swapped, gives another peer ID and could pass for a second
	// member.
	respelled := "\x00\x24" + members[0].ID[4:] + "\x08\x01"
	for _, id := range []peer.ID{"", must(peer.IDFromPublicKey(secp)), respelled} {
		wantError(t, errorOf(NewGroup("g", []Member{{Name: "a", ID: id}})), "member a", "Ed25519")
	}
}

func asUTF16(s string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + s)) {
		b = append(b, byte(unit), byte(unit>>8))
	}
	return string(b)
}

func TestGroupFileAsPeopleSaveIt(t *testing.T) {
	f := newFixture(4)
	for _, g := range []*Group{f.group, f.successor()} {
		clean := string(g.Marshal())
		entries := strings.Split(clean, "\n[[") // with a successor's former members
		slices.Reverse(entries[1:])
		for name, text := range map[string]string{
			"byte-order mark":      "\ufeff" + clean,
			"UTF-16 with CRLF":     asUTF16(strings.ReplaceAll(clean, "\n", "\r\n")),
			"comments and gaps":    strings.ReplaceAll(clean, "\n", " # note\n\n\t"),
			"reordered":            strings.Join(entries, "\n[["),
			"quoted in a mail":     "> " + strings.ReplaceAll(clean, "\n", "\n> "),
			"one address, no list": strings.ReplaceAll(clean, `["/ip4/192.0.2.2/tcp/4001"]`, `"/ip4/192.0.2.2/tcp/4001"`),
			"no empty addresses":   strings.ReplaceAll(clean, "addrs = []", ""),
			"address with ID":      strings.Replace(clean, "2.2/tcp/4001", "2.2/tcp/4001/p2p/"+testIdentity("node2").id.String(), 1),
		} {
			if got, err := ParseGroup([]byte(text)); err != nil || !reflect.DeepEqual(got, g) {
				t.Errorf("epoch %d, %s: got %v, %v", g.Epoch(), name, got, err)
			}
		}
		if got := must(ParseGroup([]byte(strings.ReplaceAll(clean, "192.0.2.", "198.51.100.")))); got.ID() != g.ID() {
			t.Errorf("other addresses changed the ID of epoch %d", g.Epoch())
		}
	}
}

func TestGroupFileErrorsNameTheEntryAndTheMend(t *testing.T) {
	clean := string(newFixture(4).group.Marshal())
	id1, id2 := testIdentity("node1").id.String(), testIdentity("node2").id.String()
	for _, test := range [][]string{
		{id2, id1, "node1", "node2", "same peer ID", "remove one"},
		{id2, id2[:40], "node2", "not a peer ID"},
		{`"node2"`, `"NODE1"`, "NODE1", "rename one"},
		{"/ip4/192.0.2.2/tcp/4001", "192.0.2.2:4001", "node2", "write /ip4/192.0.2.2/tcp/4001"},
		{"2.2/tcp/4001", "2.2/tcp/4001/p2p/" + id1, "node2", "another peer's ID"},
		{"addrs = []", "address = []", "[[members]] entry", `unknown key "address"`, "addrs"},
		{"version = 1", "version = 4\nquorum = 3", "newer release", "upgrade"},
		{"epoch = 0", "epoch = 1", "epoch 1", "good copy"},
		{`salt = "`, `salt = "00`, "salt", "64 hexadecimal digits"},
	} {
		wantError(t, errorOf(ParseGroup([]byte(strings.Replace(clean, test[0], test[1], 1)))), test[2:]...)
	}
	twice := clean + clean[strings.LastIndex(clean, "[[members]]"):]
	wantError(t, errorOf(ParseGroup([]byte(twice))), "listed twice", "keep one")
	wantError(t, errorOf(ParseGroup(golden("identity.key"))), "not a valid group file")
}
