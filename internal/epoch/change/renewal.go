package change

import (
	"errors"
	"fmt"
	"time"
)

// A faulty member can always ask for a renewal. These pauses keep it from stalling the
// group with one after another, and from using them to ward off its own removal.
const (
	firstPause   = 10 * time.Minute
	longestPause = 24 * time.Hour
)

// ErrOtherProposal means that the renewal yields to a proposal that some member backs.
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

// renewalBlocker returns why we would not back the renewal by ourselves, or nil.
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

// clampPause keeps a clock that was set back from making the pause longer than any can be.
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

// noteContest remembers that the renewal, if it wins, will have beaten another proposal.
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

// noteRenewal sets the pause, as a new epoch starts.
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
