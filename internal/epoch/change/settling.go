package change

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/membership"
)

// leaverGrace is how much longer an epoch is served for a leaver that is finishing it.
const leaverGrace = time.Minute

func (m *Machine) isSettled(epoch uint64) bool { return !slices.Contains(m.saved.unsettled, epoch) }

func (m *Machine) isReleased() bool { return m.role() == Leaver && len(m.saved.unsettled) == 0 }

// settle lets go of the ended epochs that nobody needs any more.
func (m *Machine) settle(now time.Time) {
	l := &m.saved
	released := l.dismissed || m.role() == Leaver && m.toldReleased()
	for i := len(l.unsettled) - 1; i >= 0; i-- { // an epoch may be waiting for a later one to go
		epoch := l.unsettled[i]
		if released || m.mayDelete(now, epoch) {
			if i > 0 && m.due[l.unsettled[i-1]].IsZero() { // a slow member gets one minute for both
				m.due[l.unsettled[i-1]] = m.due[epoch]
			}
			delete(m.due, epoch)
			l.successors = slices.DeleteFunc(l.successors, func(s *successor) bool { return s.Group.Epoch() == epoch+1 })
			l.unsettled, m.changed = slices.Delete(l.unsettled, i, i+1), true
		}
	}
}

func (m *Machine) mayDelete(now time.Time, epoch uint64) bool {
	// The approval certificate is needed until our own keys are the successor's.
	switching := m.role() == Member && m.at.Group.Epoch() == epoch
	if switching || len(m.awaited(epoch)) > 0 {
		delete(m.due, epoch)
		return false
	}
	if m.due[epoch].IsZero() {
		m.due[epoch] = now
	}
	// It may be a later change that has made a leaver of a slow member.
	finishing := slices.ContainsFunc(m.at.Membership.Members(epoch), func(p membership.Person) bool {
		h := m.lastNotice[p.ID]
		return h != nil && h.online() && h.Role == Member && h.Epoch <= epoch
	})
	return !finishing || now.Sub(m.due[epoch]) >= leaverGrace
}

// awaited returns the members of an ended epoch's successor that may still need it: to
// finish it, or to copy history. Keeping an epoch keeps its leavers running, and stops the
// pruning of its history and of all before it.
func (m *Machine) awaited(epoch uint64) (ids []peer.ID) {
	c, hasLeavers := m.at.Membership, len(m.leavers(epoch)) > 0
	for _, p := range c.Members(epoch + 1) {
		var says Notice
		if p.ID == m.cfg.Self {
			says = Notice{Role: m.role(), Epoch: m.at.Group.Epoch(), Copying: m.at.Copying}
		} else if h := m.lastNotice[p.ID]; h != nil {
			says = h.Notice
		}
		started := says.Epoch > epoch && (says.Role == Member || says.Role == Leaver)
		waits := !started || says.Copying
		// Whoever has signed a later key has started. If it still copies, the next epoch is
		// kept for it, and only the leavers of this one would be missed.
		if !hasLeavers && c.Lists(epoch+2, p.ID) {
			waits = false
		}
		if waits && m.isNeeded(p.ID, epoch) {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

// isNeeded reports whether a peer is a member of an epoch, after the given one, that is
// still served. Having been removed is no excuse: an epoch can end without a slow member
// while faulty ones help, and if those then fall silent the rest need it to finish, and
// their newcomers need its history.
func (m *Machine) isNeeded(id peer.ID, after uint64) bool {
	c := m.at.Membership
	return c.Lists(c.Latest(), id) || slices.ContainsFunc(m.saved.unsettled, func(epoch uint64) bool {
		return epoch > after && c.Lists(epoch, id)
	})
}

func (m *Machine) leavers(epoch uint64) (ids []peer.ID) {
	for _, p := range m.at.Membership.Members(epoch) {
		if !m.at.Membership.Lists(epoch+1, p.ID) {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

// toldReleased is for a leaver, which cannot see who has been removed after it.
func (m *Machine) toldReleased() bool {
	members, told := m.at.Membership.Members(m.at.Membership.Latest()), 0
	for _, p := range members {
		if h := m.lastNotice[p.ID]; h != nil && h.End != nil && h.End.Of == m.at.Group.ID() && h.End.Settled {
			told++
		}
	}
	return told > (len(members)-1)/3
}
