package keys

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
)

// A Member is one entry of a group.
type Member struct {
	Name  string
	ID    peer.ID
	Addrs []multiaddr.Multiaddr // where to dial it, without the final /p2p/ID; may be empty
}

// Lines returns the member as NAME=MULTIADDR/p2p/ID, once for each address, or
// as NAME=/p2p/ID if it has none.
func (m Member) Lines() []string {
	if len(m.Addrs) == 0 {
		return []string{fmt.Sprintf("%s=/p2p/%s", m.Name, m.ID)}
	}
	lines := make([]string, len(m.Addrs))
	for i, addr := range m.Addrs {
		lines[i] = fmt.Sprintf("%s=%s/p2p/%s", m.Name, addr, m.ID)
	}
	return lines
}

// merge adds m to members. If m is already listed, merge adds m's addresses to that entry instead.
func merge(members []Member, m Member) (_ []Member, err error) {
	i := slices.IndexFunc(members, func(o Member) bool { return o.ID == m.ID && o.Name == m.Name })
	if i < 0 {
		return appendDistinct(members, m)
	}
	m.Addrs = append(members[i].Addrs, m.Addrs...)
	members[i], err = m.normalize()
	return members, err
}

// appendDistinct appends m to members. It fails if m has the same peer ID or name as one of them, or if the
// group is full.
func appendDistinct(members []Member, m Member) ([]Member, error) {
	for _, o := range members {
		switch {
		case o.ID == m.ID && o.Name == m.Name:
			return nil, fmt.Errorf("member %s (peer ID %s) is listed twice; keep one entry, with all its addresses", m.Name, m.ID)
		case o.ID == m.ID:
			return nil, fmt.Errorf("members %s and %s have the same peer ID %s; remove one, or give each an identity and a home of its own",
				o.Name, m.Name, m.ID)
		case strings.EqualFold(o.Name, m.Name):
			return nil, fmt.Errorf("members %s (%s) and %s (%s) have the same name, ignoring case; rename one, in its identity file too", o.Name, o.ID, m.Name, m.ID)
		}
	}
	if len(members) == MaxMembers {
		return nil, fmt.Errorf("member %s is one too many: a group has at most %d members", m.Name, MaxMembers)
	}
	return append(members, m), nil
}

// normalize checks m, and returns a copy without repeated addresses and without /p2p/ID at the end of any
// address.
func (m Member) normalize() (Member, error) {
	if err := checkMemberName(m.Name); err != nil {
		return Member{}, err
	}
	if err := checkPeerID(m.ID); err != nil {
		return Member{}, fmt.Errorf("member %s: %w", m.Name, err)
	}
	out := Member{Name: m.Name, ID: m.ID}
	for _, full := range m.Addrs {
		addr, id := peer.SplitAddr(full)
		switch {
		case id != "" && id != m.ID:
			return Member{}, fmt.Errorf("member %s: address %s ends in another peer's ID; remove its /p2p/ part", m.Name, full)
		case len(addr) == 0 || slices.ContainsFunc(out.Addrs, addr.Equal):
			continue
		case addr[len(addr)-1].Code() == multiaddr.P_P2P:
			return Member{}, fmt.Errorf("member %s: address %s ends in two peer IDs; keep only the member's own", m.Name, full)
		case len(out.Addrs) == maxAddrs:
			return Member{}, fmt.Errorf("member %s has more than %d addresses; remove some", m.Name, maxAddrs)
		}
		out.Addrs = append(out.Addrs, slices.Clone(addr))
	}
	return out, nil
}

var memberName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

func checkMemberName(name string) error {
	if len(name) > maxMemberName || !memberName.MatchString(name) {
		return fmt.Errorf("%.80q is not a valid member name; use 1 to %d of A-Z, a-z, 0-9, '.', '_' and '-', starting with a letter or digit",
			name, maxMemberName)
	}
	return nil
}

// checkPeerID accepts only the canonical peer ID that libp2p derives from an Ed25519 key. Other encodings of
// the same key would let one member be listed twice.
func checkPeerID(id peer.ID) error {
	key, err := id.ExtractPublicKey()
	if err != nil || key.Type() != crypto.Ed25519 || !id.MatchesPublicKey(key) {
		return errors.New("the peer ID is not that of an Ed25519 key; use the one in the member's own line, which starts with 12D3KooW")
	}
	return nil
}
