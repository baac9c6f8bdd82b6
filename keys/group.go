package keys

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// A GroupID names a group: it hashes the protocol version, the group's name,
// salt and epoch, and the members' names and peer IDs, but not their addresses.
type GroupID [32]byte

// String returns the ID in hexadecimal.
func (id GroupID) String() string { return hex.EncodeToString(id[:]) }

// fingerprint keeps 128 bits, so that whoever writes the file cannot cheaply
// find two groups that look alike.
func (id GroupID) fingerprint() string {
	var parts []string
	for part := range slices.Chunk(id[:16], 2) {
		parts = append(parts, hex.EncodeToString(part))
	}
	return strings.Join(parts, "-")
}

// epoch counts changes of membership, which this release does not make.
const epoch = 0

// A Group is a fixed list of members. It holds no secret and never changes.
type Group struct {
	name    string
	salt    [32]byte
	members []Member // sorted by peer ID
	id      GroupID
}

// NewGroup makes a group of 1 to 128 members. It draws a random salt, so no two
// calls make the same group: one member calls it and hands out the file.
func NewGroup(name string, members []Member) (*Group, error) {
	var salt [32]byte
	rand.Read(salt[:])
	return newGroup(name, salt, members)
}

func newGroup(name string, salt [32]byte, members []Member) (*Group, error) {
	if name == "" || len(name) > maxGroupName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return nil, fmt.Errorf("%.80q is not a valid group name; use 1 to %d bytes of UTF-8 with no control characters", name, maxGroupName)
	}
	if len(members) == 0 {
		return nil, errors.New("the group has no members; list at least one")
	}
	g := &Group{name: name, salt: salt}
	for _, m := range members {
		m, err := m.normalize()
		if err != nil {
			return nil, err
		}
		if g.members, err = admit(g.members, m); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(g.members, func(a, b Member) int { return compareID(a, b.ID) })
	g.id = g.hash()
	return g, nil
}

func compareID(m Member, id peer.ID) int { return strings.Compare(string(m.ID), string(id)) }

func (g *Group) hash() GroupID {
	b := binary.BigEndian.AppendUint32(nil, protocolVersion)
	b = appendShort(b, g.name)
	b = append(b, g.salt[:]...)
	b = binary.BigEndian.AppendUint64(b, epoch)
	b = append(b, byte(len(g.members)))
	for _, m := range g.members {
		b = appendShort(appendShort(b, m.Name), string(m.ID))
	}
	return tagGroupID.hash(b)
}

// ID returns the group's ID.
func (g *Group) ID() GroupID { return g.id }

// Name returns the group's name.
func (g *Group) Name() string { return g.name }

// Fingerprint returns the start of the ID in a form for people to compare.
func (g *Group) Fingerprint() string { return g.id.fingerprint() }

// Size returns n, the number of members.
func (g *Group) Size() int { return len(g.members) }

// Faults returns f = ⌊(n−1)/3⌋, how many members may misbehave.
func (g *Group) Faults() int { return (g.Size() - 1) / 3 }

// Threshold returns n−f, how many shares open a batch.
func (g *Group) Threshold() int { return g.Size() - g.Faults() }

// Member returns member number i, which must be below [Group.Size].
func (g *Group) Member(i int) Member {
	m := g.members[i]
	m.Addrs = slices.Clone(m.Addrs)
	return m
}

// Members returns all members, by number.
func (g *Group) Members() []Member {
	members := make([]Member, g.Size())
	for i := range members {
		members[i] = g.Member(i)
	}
	return members
}

// WithAddrs returns the same group, with other addresses for member number i.
func (g *Group) WithAddrs(i int, addrs []multiaddr.Multiaddr) (*Group, error) {
	if err := g.checkNumber(i); err != nil {
		return nil, err
	}
	m, err := Member{Name: g.members[i].Name, ID: g.members[i].ID, Addrs: addrs}.normalize()
	if err != nil {
		return nil, err
	}
	changed := *g
	changed.members = slices.Clone(g.members)
	changed.members[i] = m
	return &changed, nil
}

// Number returns the number of the member with that peer ID, if there is one.
func (g *Group) Number(id peer.ID) (int, bool) {
	if i, ok := slices.BinarySearchFunc(g.members, id, compareID); ok {
		return i, true
	}
	return 0, false
}

func (g *Group) checkNumber(i int) error {
	if i < 0 || i >= g.Size() {
		return fmt.Errorf("a group of %d has no member number %d", g.Size(), i)
	}
	return nil
}

type groupFile struct {
	Version int64         `toml:"version"`
	Name    string        `toml:"name"`
	Salt    string        `toml:"salt"`
	Epoch   int64         `toml:"epoch"`
	Members []memberEntry `toml:"members"`
}

type memberEntry struct {
	Name  string   `toml:"name"`
	ID    string   `toml:"id"`
	Addrs []string `toml:"addrs"`
}

// ParseGroup reads a group file. Its encoding, line ends, comments and order of
// members make no difference.
func ParseGroup(data []byte) (*Group, error) {
	file, err := textfile.Parse[groupFile](data, textfile.Format{Kind: "group file", Version: fileVersion})
	if err != nil {
		return nil, err
	}
	if file.Epoch != epoch {
		return nil, fmt.Errorf("the group is at epoch %d, but this release knows only epoch %d; upgrade bcrb", file.Epoch, epoch)
	}
	var salt [32]byte
	if err := decodeHex(salt[:], "salt", file.Salt); err != nil {
		return nil, err
	}
	members := make([]Member, len(file.Members))
	for i, entry := range file.Members {
		if members[i], err = entry.parse(); err != nil {
			return nil, fmt.Errorf("[[members]] entry %d (%.64q): %w", i+1, entry.Name, err)
		}
	}
	return newGroup(file.Name, salt, members)
}

func (e memberEntry) parse() (Member, error) {
	id, err := peer.Decode(textfile.Trim(e.ID))
	if err != nil {
		return Member{}, fmt.Errorf("id %.80q is not a peer ID; copy what follows /p2p/ in the member's own line", e.ID)
	}
	m := Member{Name: textfile.Trim(e.Name), ID: id}
	for _, s := range e.Addrs {
		addr, err := textfile.Multiaddr(s)
		if err != nil {
			return Member{}, err
		}
		m.Addrs = append(m.Addrs, addr)
	}
	return m, checkMemberName(m.Name)
}

// Marshal returns the group file.
func (g *Group) Marshal() []byte {
	b := fmt.Appendf(nil, `# A bcrb group. Every member needs a copy; it holds no secret.
# Addresses may be edited. Any other change makes it a different group.
version = %d
name = %s
salt = "%x"
epoch = %d
`, fileVersion, textfile.Quote(g.name), g.salt, epoch)
	for _, m := range g.members {
		b = fmt.Appendf(b, "\n[[members]]\nname = \"%s\"\nid = \"%s\"\naddrs = %s\n", m.Name, m.ID, textfile.List(m.Addrs))
	}
	return b
}
