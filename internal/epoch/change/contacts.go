package change

import (
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

const maxPastNewcomers = 2 * keys.MaxMembers

// A Contact is a peer with which a node exchanges notices.
type Contact struct {
	keys.Member      // has the addresses from group files only if Seek is set
	Seek        bool // we dial the peer; otherwise we only answer when it dials us
}

// Contacts returns all peers that may connect, and forgets the notices of all other peers. Former members
// stay contacts for ever, so that one that was slow or offline can still learn that it has been removed.
func (m *Machine) Contacts() map[peer.ID]Contact {
	all := map[peer.ID]Contact{}
	for _, id := range slices.Concat(m.saved.pastNewcomers, m.proposedNewcomers()) {
		all[id] = Contact{Member: keys.Member{ID: id}}
	}
	if c := m.at.Membership; c != nil {
		for _, p := range c.Roster {
			all[p.ID] = Contact{Member: keys.Member{Name: p.Name, ID: p.ID}}
		}
	}
	for _, g := range m.sought() {
		for _, member := range g.Members() {
			member.Addrs = append(member.Addrs, all[member.ID].Addrs...)
			all[member.ID] = Contact{Member: member, Seek: true}
		}
	}
	delete(all, m.cfg.Self)
	maps.DeleteFunc(m.lastNotice, func(id peer.ID, _ *lastNotice) bool { return all[id].ID == "" })
	return all
}

func (m *Machine) sought() (groups []*keys.Group) {
	if m.isReleased() {
		return nil
	}
	groups = append(groups, m.at.Group)
	if former := m.at.Group.Predecessor(); former != nil && m.at.Membership != nil && !m.isSettled(former.Epoch()) {
		groups = append(groups, former)
	}
	for s := range m.candidates {
		groups = append(groups, s.Group)
	}
	return groups
}

// rememberNewcomers records the newcomers in a proposal that a member backs. The member may switch to another
// proposal before any ceremony starts. Those newcomers must then still be allowed to connect, to learn that
// their proposal has lost.
func (m *Machine) rememberNewcomers(backer peer.ID, g *keys.Group) {
	m.backedNewcomers[backer] = firstDistinct(keys.MaxMembers, newcomers(g), m.backedNewcomers[backer])
}

// proposedNewcomers returns the peers that the proposals of the saved state's epoch would add to the group.
func (m *Machine) proposedNewcomers() []peer.ID {
	var all [][]peer.ID
	for _, s := range m.saved.successors {
		if s.follows(m.saved.epoch) {
			all = append(all, newcomers(s.Group))
		}
	}
	for _, backer := range slices.Sorted(maps.Keys(m.backedNewcomers)) {
		all = append(all, m.backedNewcomers[backer])
	}
	return firstDistinct(maxPastNewcomers, all...)
}

func newcomers(g *keys.Group) []peer.ID {
	return slices.DeleteFunc(memberIDs(g), func(id peer.ID) bool { return lists(g.Predecessor(), id) })
}

// firstDistinct joins the lists and returns their first limit distinct peers.
func firstDistinct(limit int, from ...[]peer.ID) (ids []peer.ID) {
	for _, id := range slices.Concat(from...) {
		if len(ids) < limit && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}
