package change

import (
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/keys"
)

// checkReleases refuses g if it would be the group's first ordered epoch, and a present member is known to run a
// release without the total order. Such a member cannot read g's approval certificate, so it could not help to
// close its epoch. That is true even of a member that g removes.
//
// Once the group has had an ordered epoch, no such member can be left, and the key ceremony lets none in. So we
// never check again. If we did, a faulty member could block every change, including its own removal, by pretending
// to be too old. Before then it can block only the total order, and a causal change can remove it.
func (m *Machine) checkReleases(g *keys.Group) error {
	if !g.Ordered() || m.cfg.LacksOrder == nil || m.at.Membership == nil || m.at.Membership.WasOrdered() {
		return nil
	}
	var names []string
	for _, member := range m.at.Group.Members() {
		if member.ID != m.cfg.Self && m.cfg.LacksOrder(member.ID) {
			names = append(names, member.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	slices.Sort(names)
	return fmt.Errorf("the release of %s is too old for a total order; upgrade every member, or first remove the old ones in a change that keeps the causal order",
		display.List(names))
}

// holdApproval returns why we do not back the proposal that our operator has approved, or nil. A member that is
// too old may have come online since the approval. We still back a proposal that we have confirmed, because
// stopping would take nothing back.
func (m *Machine) holdApproval() error {
	s := m.saved.find(m.saved.approved)
	if s == nil || s.confirmation != nil || s.IsApprovalCert() {
		return nil
	}
	if err := m.checkReleases(s.Group); err != nil {
		return fmt.Errorf("this node does not back proposal %s for now, as %w", s.Group.Fingerprint(), err)
	}
	return nil
}
