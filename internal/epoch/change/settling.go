package change

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/membership"
)

// leaverGrace is how much longer an ended epoch is served for a leaver that is online and still finishing
// that epoch.
const leaverGrace = time.Minute

func (m *Machine) isSettled(epoch uint64) bool { return !slices.Contains(m.saved.unsettled, epoch) }

func (m *Machine) isReleased() bool { return m.role() == Leaver && len(m.saved.unsettled) == 0 }

// settle removes from the unsettled epochs those that nobody needs any more.
func (m *Machine) settle(now time.Time) {
	l := &m.saved
	released := l.dismissed || m.role() == Leaver && m.toldReleased()
	// Go from the newest epoch to the oldest. An epoch may be kept only because a member of a later unsettled
	// epoch needs it (see isNeeded), so settling the later epoch can free the earlier one.
	for i := len(l.unsettled) - 1; i >= 0; i-- {
		epoch := l.unsettled[i]
		if released || m.mayDelete(now, epoch) {
			// Give the previous unsettled epoch the same start of its leaverGrace as this one. Otherwise one slow
			// member would get a full leaverGrace for each epoch in turn.
			if i > 0 && m.due[l.unsettled[i-1]].IsZero() {
				m.due[l.unsettled[i-1]] = m.due[epoch]
			}
			delete(m.due, epoch)
			l.successors = slices.DeleteFunc(l.successors, func(s *successor) bool { return s.Group.Epoch() == epoch+1 })
			l.unsettled, m.changed = slices.Delete(l.unsettled, i, i+1), true
		}
	}
}

func (m *Machine) mayDelete(now time.Time, epoch uint64) bool {
	// Keep the epoch until we have switched to the successor's keys, because the switch needs the approval
	// certificate.
	switching := m.role() == Member && m.at.Group.Epoch() == epoch
	if switching || len(m.awaited(epoch)) > 0 {
		delete(m.due, epoch)
		return false
	}
	if m.due[epoch].IsZero() {
		m.due[epoch] = now
	}
	// Wait for any online member that has not finished the epoch, and not only for this epoch's leavers. A slow
	// member that stayed in the successor may have been removed by a later change, in which case awaited no
	// longer lists it.
	finishing := slices.ContainsFunc(m.at.Membership.Members(epoch), func(p membership.Person) bool {
		h := m.lastNotice[p.ID]
		return h != nil && h.online() && h.Role == Member && h.Epoch <= epoch
	})
	return !finishing || now.Sub(m.due[epoch]) >= leaverGrace
}

// awaited returns the members of an ended epoch's successor that may still need the ended epoch, either to
// finish it or to copy history. While an epoch is kept, its leavers keep running, and no history of that
// epoch or an earlier one is pruned.
func (m *Machine) awaited(epoch uint64) (ids []peer.ID) {
	c, hasLeavers := m.at.Membership, len(m.leavers(epoch)) > 0
	for _, p := range c.Members(epoch + 1) {
		var says Notice
		if p.ID == m.cfg.Self {
			says = Notice{Role: m.role(), Epoch: m.at.Group.Epoch(), Copying: m.isCopying()}
		} else if h := m.lastNotice[p.ID]; h != nil {
			says = h.Notice
		}
		started := says.Epoch > epoch && (says.Role == Member || says.Role == Leaver)
		waits := !started || says.Copying
		// A peer that is also a member of epoch+2 has signed the key of epoch+2, so it must have started epoch+1.
		// If it is still copying history, epoch+1 is kept for it, and that alone stops all earlier history from
		// being pruned. So the only reason to keep this epoch for it is to keep this epoch's leavers running, for
		// it to copy from.
		if !hasLeavers && c.Lists(epoch+2, p.ID) {
			waits = false
		}
		if waits && m.isNeeded(p.ID, epoch) {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

// isNeeded reports whether a peer is a member of the latest epoch, or of an unsettled epoch after the given one.
// So we may keep an epoch even for a member that has since been removed. The reason is that a later epoch can end
// without a slow correct member, if faulty members make up the quorum. If the faulty members then fall silent,
// the other members of that later epoch need the slow member in order to finish it, and the newcomers need the
// slow member's history.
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

// toldReleased reports whether f+1 members of the successor say that our last epoch is settled. A leaver cannot
// always work that out itself. It waits for the successor's members to start, but it does not see later epochs,
// so it might wait for ever for a member that has since been removed.
func (m *Machine) toldReleased() bool {
	members, told := m.at.Membership.Members(m.at.Membership.Latest()), 0
	for _, p := range members {
		if h := m.lastNotice[p.ID]; h != nil && h.End != nil && h.End.Of == m.at.Group.ID() && h.End.Settled {
			told++
		}
	}
	return told > (len(members)-1)/3
}
