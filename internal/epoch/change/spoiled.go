package change

import (
	"crypto/sha256"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

// A member that loses its disk during a ceremony deals anew. If some members have signed
// the key of its first deal by then, the ceremony can never finish: the proposal is spoiled.
// Its approvals would hold off the renewal for a day, so the members drop them.
//
// The word of one member that the proposal lists is enough for that. Such a member could
// stall the ceremony anyway, whereas one that the proposal removes has no say.

const spoiledTag = "\x17" + "bcrb/1 spoiled proposal"

// spoiledMark is sent as a notice's Awaits. Older releases take it for an unknown successor.
func spoiledMark(g *keys.Group) keys.GroupID {
	id := g.ID()
	return sha256.Sum256(append([]byte(spoiledTag), id[:]...))
}

// KeysDiffer tells that members have signed different keys in g's ceremony.
func (m *Machine) KeysDiffer(g *keys.Group) {
	listsAsker := slices.ContainsFunc(m.askers(), func(member int) bool { return lists(g, m.at.Group.Member(member).ID) })
	if listsAsker && !m.isSpoiled(g) {
		m.spoiled = append(m.spoiled, g)
	}
}

func (m *Machine) isSpoiled(g *keys.Group) bool {
	return slices.ContainsFunc(m.spoiled, func(other *keys.Group) bool { return isSame(g, other) })
}

// heedSpoiled learns of spoiled proposals from their members, and drops our approval of one.
func (m *Machine) heedSpoiled() {
	for s := range m.candidates {
		if s.IsMandate() {
			continue
		}
		mark := spoiledMark(s.Group)
		for id, h := range m.heard {
			if h.Awaits == mark && lists(s.Group, id) {
				m.KeysDiffer(s.Group)
			}
		}
		if s.Group.ID() == m.ledger.approved && m.isSpoiled(s.Group) {
			m.ledger.approved, m.changed = keys.GroupID{}, true
		}
	}
}

// chooseAwaits names our ceremony, or else a spoiled proposal that some member still backs.
func (m *Machine) chooseAwaits(now time.Time) keys.GroupID {
	if m.ceremony != nil {
		return m.ceremony.ID()
	}
	for _, g := range m.backings(now) {
		if m.isSpoiled(g) {
			return spoiledMark(g)
		}
	}
	return keys.GroupID{}
}
