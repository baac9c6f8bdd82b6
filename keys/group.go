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
)

// A GroupID is an epoch ID: it identifies one epoch of one group. It is a hash of the protocol version, the
// group's name, the salt, the epoch's number, and the members' names and peer IDs. After epoch 0 it also
// covers the IDs of the previous epoch and of the first. It does not cover the members' addresses.
type GroupID [32]byte

// String returns the ID in hexadecimal.
func (id GroupID) String() string { return hex.EncodeToString(id[:]) }

// Fingerprint returns the start of the ID in a form that people can compare. It keeps 128 bits, so that the
// author of a group file cannot cheaply make two files with the same fingerprint.
func (id GroupID) Fingerprint() string {
	var parts []string
	for part := range slices.Chunk(id[:16], 2) {
		parts = append(parts, hex.EncodeToString(part))
	}
	return strings.Join(parts, "-")
}

// A Group is one epoch of a group: a fixed list of members. It holds no secret and is immutable. A change of
// members makes a new Group with [Group.Successor].
type Group struct {
	protocol    int
	name        string
	salt        [32]byte
	members     []Member // sorted by peer ID
	id          GroupID
	lineage     lineage
	predecessor *Group // nil if not known
}

// NewGroup makes a group of 1 to 128 members, with [CausalOrder]. It adds a random salt, so no two calls make
// the same group. One member should call it and give the group file to the others.
func NewGroup(name string, members []Member) (*Group, error) {
	return NewGroupWithOrder(name, members, CausalOrder)
}

// NewGroupWithOrder is like [NewGroup], but makes a group with the given order. A group with [TotalOrder] has
// at most [MaxOrderedMembers] members.
func NewGroupWithOrder(name string, members []Member, order Order) (*Group, error) {
	return newSaltedGroup(order, name, members, lineage{})
}

func newSaltedGroup(order Order, name string, members []Member, from lineage) (*Group, error) {
	if err := order.Check(); err != nil {
		return nil, err
	}
	var salt [32]byte
	rand.Read(salt[:])
	return newGroup(order.protocol(), name, salt, members, from)
}

func newGroup(protocol int, name string, salt [32]byte, members []Member, from lineage) (*Group, error) {
	if name == "" || len(name) > maxGroupName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return nil, fmt.Errorf("%.80q is not a valid group name; use 1 to %d bytes of UTF-8 with no control characters", name, maxGroupName)
	}
	if len(members) == 0 {
		return nil, errors.New("the group has no members; list at least one")
	}
	if protocol == orderedProtocol && len(members) > MaxOrderedMembers {
		return nil, fmt.Errorf("a group with a total order has at most %d members, since the work of ordering grows with the cube of their number, "+
			"and this one would have %d; list fewer, or choose the causal order", MaxOrderedMembers, len(members))
	}
	g := &Group{protocol: protocol, name: name, salt: salt, lineage: from}
	for _, m := range members {
		m, err := m.normalize()
		if err != nil {
			return nil, err
		}
		if g.members, err = appendDistinct(g.members, m); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(g.members, func(a, b Member) int { return compareID(a, b.ID) })
	g.id = g.hash()
	return g, nil
}

func compareID(m Member, id peer.ID) int { return strings.Compare(string(m.ID), string(id)) }

func (g *Group) hash() GroupID {
	b := binary.BigEndian.AppendUint32(nil, uint32(g.protocol))
	b = appendShort(b, g.name)
	b = append(b, g.salt[:]...)
	b = binary.BigEndian.AppendUint64(b, g.lineage.epoch)
	b = append(b, byte(len(g.members)))
	for _, m := range g.members {
		b = appendShort(appendShort(b, m.Name), string(m.ID))
	}
	if g.lineage.epoch == 0 {
		return tagGroupID.hash(b)
	}
	return tagGroupID.hash(b, g.lineage.follows[:], g.lineage.first[:])
}

// ID returns the ID of this epoch. [Group.FirstID] returns the ID that stays the same through all epochs.
func (g *Group) ID() GroupID { return g.id }

// Protocol returns the protocol version. It is 2 for an epoch with [CausalOrder], and 3 for one with
// [TotalOrder]. Epoch 0 of an older group has version 1, which is causal and whose messages have no topic or
// time.
func (g *Group) Protocol() int { return g.protocol }

// Name returns the group's name.
func (g *Group) Name() string { return g.name }

// Salt returns the bytes that set this epoch's ID apart from that of any other with the same members. They are
// no secret.
func (g *Group) Salt() [32]byte { return g.salt }

// Fingerprint returns the start of the ID in a form for people to compare.
func (g *Group) Fingerprint() string { return g.id.Fingerprint() }

// Size returns n, the number of members.
func (g *Group) Size() int { return len(g.members) }

// Faults returns f = ⌊(n−1)/3⌋, how many members may misbehave.
func (g *Group) Faults() int { return (g.Size() - 1) / 3 }

// Threshold returns n−f, the number of decryption shares that it takes to open a batch.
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

// WithAddrs returns a copy of the group in which member number i has the given addresses. The ID stays the
// same.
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
