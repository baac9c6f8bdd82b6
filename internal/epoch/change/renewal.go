package change

import (
	"errors"
	"fmt"
	"time"
)

// A renewal is a successor with the same members, which lets a member that has lost its data rejoin. After a
// renewal, members pause before they back the next one. A faulty member can always ask for a renewal. Without the
// pauses, it could stall the group with one renewal after another, or use renewals to defeat every proposal that
// removes it.
const (
	firstPause   = 10 * time.Minute
	longestPause = 24 * time.Hour
)

// ErrOtherProposal means that we do not back the renewal, because some member backs another proposal.
var ErrOtherProposal = errors.New("backs another proposal")

// rejoiners returns the members that ask for the renewal, ourselves included.
func (m *Machine) rejoiners() (members []int) {
	if self, listed := m.at.Group.Number(m.cfg.Self); listed && m.role() == Rejoiner {
		members = append(members, self)
	}
	for member, h := range m.memberNotices {
		if h.Role == Rejoiner && h.online() {
			members = append(members, member)
		}
	}
	return members
}

// renewalBlocker returns why we will not back the renewal without our operator's approval, or nil if we will.
func (m *Machine) renewalBlocker(now time.Time) error {
	if !m.cfg.AutoRejoin {
		return errors.New("auto_rejoin is false here")
	}
	if err := m.spoiling(m.renewal); err != nil {
		return err
	}
	if member, found := m.backsAnother(now); found {
		return fmt.Errorf("%s %w", m.at.Group.Member(member).Name, ErrOtherProposal)
	}
	if wait := m.saved.quietUntil.Sub(now); wait > 0 {
		return fmt.Errorf("the last renewal was too recent, and the next may come in %v", wait.Round(time.Second))
	}
	return nil
}

// clampPause limits the rest of the pause to longestPause. The end of the pause is stored as a date and time, so
// without this limit, setting the clock back would lengthen the pause.
func (m *Machine) clampPause(now time.Time) {
	if latest := now.Add(longestPause); m.saved.quietUntil.After(latest) {
		m.saved.quietUntil, m.changed = latest, true
	}
}

func (m *Machine) backsAnother(now time.Time) (member int, found bool) {
	for member, g := range m.backings(now) {
		if g.ID() != m.renewal.ID() {
			return member, true
		}
	}
	return 0, false
}

// noteContest records that another proposal competes with the renewal. If the renewal then wins, noteRenewal
// sets the longest pause.
func (m *Machine) noteContest(now time.Time) {
	s := m.saved.find(m.renewal.ID())
	if s == nil || m.saved.contested {
		return
	}
	_, rival := m.backsAnother(now)
	for other := range m.candidates {
		rival = rival || other != s && other.IsApprovalCert()
	}
	if rival && (s.confirmation != nil || s.IsApprovalCert()) {
		m.saved.contested, m.changed = true, true
	}
}

// noteRenewal is called when a new epoch starts. If that epoch is a renewal, it sets the pause before the
// next renewal, which doubles for each renewal in a row. Otherwise it clears the pause.
func (m *Machine) noteRenewal(now time.Time) {
	l, former := &m.saved, m.at.Group.Predecessor()
	if former == nil || m.at.Membership == nil || !isSame(former.Renewal(), m.at.Group) {
		l.renewals, l.quietUntil = 0, time.Time{}
		return
	}
	pause := min(firstPause<<min(l.renewals, 8), longestPause)
	if l.contested {
		pause = longestPause
	}
	l.renewals, l.quietUntil = l.renewals+1, now.Add(pause)
}
