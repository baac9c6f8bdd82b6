package change

import (
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
)

const maxGuests = 2 * keys.MaxMembers

// A Contact is a peer with which a node exchanges notices.
type Contact struct {
	keys.Member      // with the addresses that group files give, if we seek it
	Seek        bool // or else only answer it
}

// Contacts returns all peers that may connect, and forgets what any others have said.
// Former members are among them for good, so that a slow one can learn that it has left.
func (m *Machine) Contacts() map[peer.ID]Contact {
	all := map[peer.ID]Contact{}
	for _, id := range slices.Concat(m.ledger.guests, m.hopefuls()) {
		all[id] = Contact{Member: keys.Member{ID: id}}
	}
	if c := m.at.Chronicle; c != nil {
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
	maps.DeleteFunc(m.heard, func(id peer.ID, _ *heard) bool { return all[id].ID == "" })
	return all
}

func (m *Machine) sought() (groups []*keys.Group) {
	if m.role() == Leaver && len(m.ledger.unsettled) == 0 {
		return nil
	}
	groups = append(groups, m.at.Group)
	if former := m.at.Group.Predecessor(); former != nil && m.at.Chronicle != nil && !m.isSettled(former.Epoch()) {
		groups = append(groups, former)
	}
	for s := range m.candidates {
		groups = append(groups, s.Group)
	}
	return groups
}

// hopefuls returns the peers that proposals in the ledger's epoch would add.
func (m *Machine) hopefuls() (ids []peer.ID) {
	var proposals []*keys.Group
	for _, s := range m.ledger.successors {
		if s.follows(m.ledger.epoch) {
			proposals = append(proposals, s.Group)
		}
	}
	for _, backer := range slices.Sorted(maps.Keys(m.courted)) {
		proposals = append(proposals, m.courted[backer])
	}
	for _, g := range proposals {
		for _, id := range memberIDs(g) {
			if len(ids) < maxGuests && !lists(g.Predecessor(), id) && !slices.Contains(ids, id) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}
