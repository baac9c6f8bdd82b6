package change

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

// A member that loses its data during a key ceremony sends a new deal. If some members have already signed the
// key from its first deal, the ceremony can never finish, and we call the proposal spoiled. The member that lost
// its data needs the renewal to rejoin, but nobody backs the renewal while another proposal is approved, and an
// approval lasts a day. So the members drop their approvals of a spoiled proposal.
//
// We believe that a proposal is spoiled if any one member of that proposal says so. That gives such a member no
// new power, because it could stall the ceremony anyway. We do not believe a member that the proposal removes.

const spoiledTag = "\x17" + "bcrb/1 spoiled proposal"

// spoiledID returns the value of Notice.Awaits that says that g is spoiled. Older releases treat it as the ID
// of an unknown successor.
func spoiledID(g *keys.Group) keys.GroupID {
	id := g.ID()
	return sha256.Sum256(append([]byte(spoiledTag), id[:]...))
}

// A Spoiled is a proposal whose key ceremony can never finish. It names the members whose claims made us
// believe that, so that an operator can remove a faulty member that keeps making such claims.
type Spoiled struct {
	Group  *keys.Group
	Lost   string // the member that asked to rejoin
	Finder string // the member that saw two different keys signed, which may be ourselves
}

// KeysDiffer tells the machine that members have signed different keys in g's ceremony.
func (m *Machine) KeysDiffer(g *keys.Group) { m.spoil(g, m.cfg.Self) }

func (m *Machine) spoil(g *keys.Group, finder peer.ID) {
	rejoiners := m.rejoiners()
	i := slices.IndexFunc(rejoiners, func(member int) bool { return lists(g, m.at.Group.Member(member).ID) })
	number, listed := g.Number(finder)
	if i >= 0 && listed && !m.hasKey(g) && m.spoiling(g) == nil {
		m.spoiled = append(m.spoiled, Spoiled{Group: g, Lost: m.at.Group.Member(rejoiners[i]).Name, Finder: g.Member(number).Name})
	}
}

// hasKey reports whether g's ceremony has finished, after which no member can hold it up.
func (m *Machine) hasKey(g *keys.Group) bool {
	s := m.saved.find(g.ID())
	return s != nil && s.Certificate != nil
}

// spoiling returns why g is spoiled, or nil if it is not.
func (m *Machine) spoiling(g *keys.Group) error {
	for _, s := range m.spoiled {
		if isSame(g, s.Group) {
			return s
		}
	}
	return nil
}

func (s Spoiled) Error() string {
	return fmt.Sprintf("%s says that it has lost its data, and %s that the key ceremony then came to two keys", s.Lost, s.Finder)
}

// handleSpoiled learns from the peers' notices which proposals are spoiled. If our operator has approved one
// of those, it drops the approval.
func (m *Machine) handleSpoiled() {
	// If a proposal has got its key after all, the claim that it was spoiled was false.
	m.spoiled = slices.DeleteFunc(m.spoiled, func(s Spoiled) bool { return m.hasKey(s.Group) })
	for s := range m.candidates {
		mark := spoiledID(s.Group)
		for _, id := range slices.Sorted(maps.Keys(m.lastNotice)) {
			if m.lastNotice[id].Awaits == mark {
				m.spoil(s.Group, id)
			}
		}
		if s.Group.ID() == m.saved.approved && m.spoiling(s.Group) != nil {
			m.saved.approved, m.changed = keys.GroupID{}, true
		}
	}
}

// chooseAwaits returns the value for Notice.Awaits. That is the ID of the successor whose ceremony we are in.
// If there is none, it is the spoiledID of a spoiled proposal that some member still backs.
func (m *Machine) chooseAwaits(now time.Time) keys.GroupID {
	if m.ceremony != nil {
		return m.ceremony.ID()
	}
	for _, g := range m.backings(now) {
		if m.spoiling(g) != nil {
			return spoiledID(g)
		}
	}
	return keys.GroupID{}
}
