package change

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

const (
	// approvalLife is how long an approval lasts. It keeps a forgotten approval from taking effect much
	// later.
	approvalLife = 24 * time.Hour
	// maxConfirmed is the most proposals that a member confirms in one epoch, besides the renewal. It limits the
	// size of a notice. It also limits the approval certificates of an epoch to fewer than twice that number,
	// because each certificate needs the confirmations of more than half of the correct members.
	maxConfirmed = 16
)

// ErrLeft means that this member is no longer in the group.
var ErrLeft = errors.New("this member has left the group")

// Check refuses a group that could not be our epoch's successor.
func (m *Machine) Check(g *keys.Group) error {
	present := m.at.Group
	switch {
	case m.role() == Leaver:
		return ErrLeft
	case g.FirstID() != present.FirstID():
		return fmt.Errorf("that file is of another group, %q with fingerprint %s", g.Name(), g.Fingerprint())
	case g.Epoch() <= present.Epoch():
		return fmt.Errorf("that file is of epoch %d, which is not a new one, as the group is at epoch %d; propose the change anew", g.Epoch(), present.Epoch())
	case g.Predecessor() == nil:
		return errors.New("that file lacks its former members; get a whole copy")
	case g.Predecessor().ID() != present.ID():
		return fmt.Errorf("that file is of epoch %d, and does not follow this node's epoch %d; if the node is behind, let it catch up", g.Epoch(), present.Epoch())
	case m.at.Membership == nil:
		return nil
	}
	return m.at.Membership.CheckNames(g)
}

// Approve makes this member back g, in place of any proposal that its operator approved before.
func (m *Machine) Approve(now time.Time, g *keys.Group) error {
	if err := m.Check(g); err != nil {
		return err
	}
	confirmed, again, closing := 0, false, false
	for s := range m.candidates {
		if s.Group.ID() == g.ID() && s.IsApprovalCert() {
			return nil // g has an approval certificate, so it needs no more approvals
		}
		closing = closing || s.IsApprovalCert()
		if s.confirmation != nil {
			confirmed, again = confirmed+1, again || isSame(s.Group, g)
		}
	}
	switch {
	case m.spoiling(g) != nil:
		return fmt.Errorf("that proposal can get no key, as %w; propose the change anew", m.spoiling(g))
	case closing:
		return errors.New("another change is already taking effect; wait for it, and propose this one anew")
	case confirmed >= maxConfirmed && !again:
		return fmt.Errorf("this member has confirmed %d proposals in this epoch, which is the most; approve one of those", confirmed)
	}
	if err := m.checkReleases(g); err != nil {
		return err
	}
	m.rememberNewcomers(m.cfg.Self, g)
	m.enter(g).Group = g // prefer the addresses in our operator's file to a peer's
	m.saved.approved, m.saved.approvedAt, m.changed = g.ID(), now, true
	return nil
}

// Withdraw withdraws our operator's approval. It fails if we have already confirmed that proposal, or if the
// proposal has an approval certificate.
func (m *Machine) Withdraw() error {
	if s := m.saved.find(m.saved.approved); s != nil && (s.confirmation != nil || s.IsApprovalCert()) {
		return fmt.Errorf("proposal %s has its key, and this member has confirmed it, which cannot be taken back; it may take effect at any time",
			s.Group.Fingerprint())
	}
	m.saved.approved, m.changed = keys.GroupID{}, true
	return nil
}

// Certify gives the machine the result of the key ceremony that Plan.Ceremony asked for.
func (m *Machine) Certify(id keys.GroupID, cert *keys.Certificate) {
	if s := m.saved.find(id); s != nil && s.Certificate == nil {
		s.Certificate, m.changed = cert, true
	}
}

// takeProofs stores what the peers' notices prove about successors. It keeps every approval certificate. If a
// proof has only a key certificate, takeProofs keeps it only for a successor that is already in our saved state,
// because a faulty member could make up any number of successors with keys.
func (m *Machine) takeProofs() {
	for _, h := range m.sortedNotices() {
		for _, p := range h.Proofs {
			if !p.follows(m.at.Group.ID()) {
				continue
			}
			if p.IsApprovalCert() && !m.enter(p.Group).IsApprovalCert() {
				m.enter(p.Group).Confirmations, m.changed = p.Confirmations, true
			}
			m.Certify(p.Group.ID(), p.Certificate)
		}
	}
}

// sortedNotices returns the peers' notices in the order of their IDs, so that a simulated run depends only on
// its seed.
func (m *Machine) sortedNotices() (all []*lastNotice) {
	for _, id := range slices.Sorted(maps.Keys(m.lastNotice)) {
		all = append(all, m.lastNotice[id])
	}
	return all
}

func (m *Machine) chooseBacking(now time.Time) {
	l := &m.saved
	if l.approved != (keys.GroupID{}) && now.Sub(l.approvedAt).Abs() >= approvalLife {
		l.approved, m.changed = keys.GroupID{}, true
	}
	m.backing, m.held = nil, m.holdApproval()
	if m.role() == Member && m.at.Current {
		if s := l.find(l.approved); s != nil && m.held == nil {
			m.backing = s.Group
		} else if len(m.rejoiners()) > 0 && m.renewalBlocker(now) == nil {
			m.backing = m.enter(m.renewal).Group
		}
	}
	m.noteContest(now)
	before := len(l.successors)
	l.successors = slices.DeleteFunc(l.successors, func(s *successor) bool {
		return !s.dealt && s.confirmation == nil && !s.IsApprovalCert() && s.Group.ID() != l.approved && !isSame(s.Group, m.backing)
	})
	m.changed = m.changed || len(l.successors) < before
}

// backings yields each member that backs a proposal, including ourselves, together with that proposal.
func (m *Machine) backings(now time.Time) iter.Seq2[int, *keys.Group] {
	return func(yield func(int, *keys.Group) bool) {
		if self, _ := m.at.Group.Number(m.cfg.Self); m.backing != nil && !yield(self, m.backing) {
			return
		}
		for member, h := range m.memberNotices {
			lapsed := !h.online() && now.Sub(h.goneAt) >= approvalLife
			if h.Role == Member && h.Backs != nil && !lapsed && !yield(member, h.Backs) {
				return
			}
		}
	}
}

// backedByQuorum returns the proposal that n−f members back, or nil. There can be at most one.
func (m *Machine) backedByQuorum(now time.Time) *keys.Group {
	backers := map[keys.GroupID]int{}
	for _, g := range m.backings(now) {
		backers[g.ID()]++
		if backers[g.ID()] >= m.at.Group.Threshold() && m.Check(g) == nil {
			return g
		}
	}
	return nil
}

// chooseCeremony decides which key ceremony to take part in. A member of the successor takes part even if its own
// operator has not approved. But a member waits while it has an undelivered batch whose key is not stored (see
// Position.Keyless). If the epoch ended without that batch, the member could not decrypt the batch to send its
// messages again.
func (m *Machine) chooseCeremony(now time.Time) {
	m.ceremony = nil
	g := cmp.Or(m.backedByQuorum(now), m.offered)
	unable := m.role() == Leaver || m.role() == Member && (!m.at.Current || m.at.Keyless)
	if g == nil || unable || !lists(g, m.cfg.Self) || m.spoiling(g) != nil {
		return
	}
	s := m.enter(g)
	if s.Certificate == nil {
		m.ceremony, m.changed = s.Group, m.changed || !s.dealt
		s.dealt = true
	}
}

// confirm signs a confirmation for the proposal that we back, once that proposal has its key. We do not sign
// earlier, when our operator approves, because a confirmation cannot be taken back. The last member to sign in
// the ceremony could then withhold the key's certificate until the others had given the proposal up, and use
// their confirmations to bring it into effect after all.
func (m *Machine) confirm() {
	if m.backing == nil {
		return
	}
	s := m.enter(m.backing)
	if s.Certificate != nil && s.confirmation == nil {
		s.confirmation, m.changed = new(m.cfg.Confirm(s.Group.ID())), true
	}
}

func (m *Machine) gatherConfirmations() {
	for s := range m.candidates {
		if s.Certificate == nil || s.IsApprovalCert() {
			continue
		}
		if all := m.confirmationsOf(s); len(all) >= m.at.Group.Threshold() {
			for _, spare := range slices.Sorted(maps.Keys(all))[m.at.Group.Threshold():] {
				delete(all, spare)
			}
			s.Confirmations, m.changed = all, true
		}
	}
}

func (m *Machine) confirmationsOf(s *successor) map[int]Signature {
	all := map[int]Signature{}
	if self, _ := m.at.Group.Number(m.cfg.Self); s.confirmation != nil {
		all[self] = s.confirmation.Signature
	}
	for member, h := range m.memberNotices {
		for _, c := range h.Confirmations {
			if c.Successor == s.Group.ID() {
				all[member] = c.Signature
			}
		}
	}
	return all
}
