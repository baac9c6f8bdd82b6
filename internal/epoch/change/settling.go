package change

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/format/chronicle"
)

// leaverGrace is how much longer an epoch is served for a leaver that is finishing it.
const leaverGrace = time.Minute

func (m *Machine) isSettled(epoch uint64) bool { return !slices.Contains(m.ledger.unsettled, epoch) }

// settle lets go of the ended epochs that nobody needs any more.
func (m *Machine) settle(now time.Time) {
	l, before := &m.ledger, len(m.ledger.unsettled)
	released := l.dismissed || m.role() == Leaver && m.toldReleased()
	l.unsettled = slices.DeleteFunc(l.unsettled, func(epoch uint64) bool {
		if !released && !m.mayGo(now, epoch) {
			return false
		}
		delete(m.due, epoch)
		l.successors = slices.DeleteFunc(l.successors, func(s *successor) bool { return s.Group.Epoch() == epoch+1 })
		return true
	})
	m.changed = m.changed || len(l.unsettled) < before
}

func (m *Machine) mayGo(now time.Time, epoch uint64) bool {
	// The mandate is needed until our own keys are the successor's.
	switching := m.role() == Member && m.at.Group.Epoch() == epoch
	if switching || len(m.awaited(epoch)) > 0 {
		delete(m.due, epoch)
		return false
	}
	if m.due[epoch].IsZero() {
		m.due[epoch] = now
	}
	// It may be a later change that has made a leaver of a slow member.
	finishing := slices.ContainsFunc(m.at.Chronicle.Members(epoch), func(p chronicle.Person) bool {
		h := m.heard[p.ID]
		return h != nil && h.online() && h.Role == Member && h.Epoch <= epoch
	})
	return !finishing || now.Sub(m.due[epoch]) >= leaverGrace
}

// awaited returns the members of an ended epoch's successor that may still need it: to
// finish it, or to copy history from its leavers. One that has since left needs nothing.
func (m *Machine) awaited(epoch uint64) (ids []peer.ID) {
	c, hasLeavers := m.at.Chronicle, len(m.leavers(epoch)) > 0
	if epoch+1 < c.Latest() && !hasLeavers {
		return nil // whoever is still a member has signed a later key, and so has started
	}
	for _, p := range c.Members(epoch + 1) {
		var says Notice
		if p.ID == m.cfg.Self {
			says = Notice{Role: m.role(), Epoch: m.at.Group.Epoch(), Copying: m.at.Copying}
		} else if h := m.heard[p.ID]; h != nil {
			says = h.Notice
		}
		started := says.Epoch > epoch && (says.Role == Member || says.Role == Leaver)
		copying := says.Role == Member && says.Copying
		if c.Lists(c.Latest(), p.ID) && (!started || hasLeavers && copying) {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

func (m *Machine) leavers(epoch uint64) (ids []peer.ID) {
	for _, p := range m.at.Chronicle.Members(epoch) {
		if !m.at.Chronicle.Lists(epoch+1, p.ID) {
			ids = append(ids, p.ID)
		}
	}
	return ids
}

// toldReleased is for a leaver, which cannot see who has been removed after it.
func (m *Machine) toldReleased() bool {
	members, told := m.at.Chronicle.Members(m.at.Chronicle.Latest()), 0
	for _, p := range members {
		if h := m.heard[p.ID]; h != nil && h.End != nil && h.End.Of == m.at.Group.ID() && h.End.Settled {
			told++
		}
	}
	return told > (len(members)-1)/3
}
