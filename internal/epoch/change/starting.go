package change

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

var (
	// ErrLost tells a newcomer that the epoch has ended with another successor than the proposal that would
	// have added it.
	ErrLost = errors.New("the proposal lost")
	// ErrMovedOn means that the epoch in which a member asks to rejoin is over.
	ErrMovedOn = errors.New("the group has moved past this home's group file")
	// ErrStale means that this node is a stale copy: other members have seen it in a later epoch than its
	// disk records.
	ErrStale = errors.New("the other members have seen it start a later epoch")
)

// A Start tells a node to move from its epoch to the successor. A leaver also gets a Start, but only records the
// successor in its membership history.
type Start struct {
	Proof
	Outcome *membership.History // set for a newcomer, which has no membership history yet
}

// Offer makes a newcomer take part in g's key ceremony, without waiting for n−f members to back g.
func (m *Machine) Offer(g *keys.Group) { m.offered = g }

func (m *Machine) start() (*Start, error) {
	switch m.role() {
	case Leaver:
		return nil, nil
	case Member:
		if s := m.saved.find(m.at.Winner); s != nil && s.IsApprovalCert() {
			return &Start{Proof: s.Proof}, nil
		}
		return nil, m.handleSettlement()
	}
	return m.startAsNewcomer()
}

func (m *Machine) startAsNewcomer() (*Start, error) {
	end := m.agreedEnd(func(_ *lastNotice, a, b *End) bool { return a.Successor == b.Successor })
	if end == nil {
		return nil, nil
	}
	// We may start the successor only if this home took part in its ceremony. If a rejoining member took part
	// before it lost its data, it may already have voted in the successor, and it has forgotten those votes.
	s := m.saved.find(end.Successor)
	switch {
	case (s == nil || !s.dealt) && m.role() == Rejoiner:
		return nil, fmt.Errorf("%w: epoch %d has been followed by %s", ErrMovedOn, m.at.Group.Epoch(), end.Successor.Fingerprint())
	case s == nil || !s.dealt:
		return nil, fmt.Errorf("%w: epoch %d has been followed by %s", ErrLost, m.at.Group.Epoch(), end.Successor.Fingerprint())
	case m.agreedEnd(func(_ *lastNotice, _, b *End) bool { return b.Former && b.Settled }) != nil:
		// We have been removed again. But stop only once the epoch that we waited for is settled. Until then,
		// other members may need us to start the successor and help them finish it.
		return nil, fmt.Errorf("%w: it was removed again before it had started", ErrLeft)
	case m.isStale():
		return nil, ErrStale
	}
	end = m.agreedEnd(func(_ *lastNotice, a, b *End) bool { return sameOutcome(a, b) })
	if end == nil || s.Certificate == nil || !describes(end.Outcome, s.Group) {
		return nil, nil
	}
	return &Start{Proof: s.Proof, Outcome: end.Outcome}, nil
}

// handleSettlement handles the case in which the other members have stopped serving our epoch before we have
// finished it. If we have been removed, we are dismissed, and learn only how the epoch ended. If we are still
// a member, we are a stale copy.
func (m *Machine) handleSettlement() error {
	end := m.agreedEnd(func(_ *lastNotice, a, b *End) bool { return b.Settled && b.Former && sameOutcome(a, b) })
	if end != nil {
		author, _ := end.Outcome.Author(m.cfg.Self)
		m.saved.dismissed, m.saved.lastSeq, m.changed = true, end.Outcome.Seqs()[author], true
		m.saved.winner = end.Successor
		return nil
	}
	if m.isStale() {
		return ErrStale
	}
	return nil
}

// isStale reports whether f+1 members have stopped serving our epoch although we are still in the group. They
// do that only after we have told them that we started the next epoch. So our disk must have been rolled
// back.
func (m *Machine) isStale() bool {
	return m.agreedEnd(func(h *lastNotice, _, b *End) bool { return b.Settled && !b.Former && h.Role == Member }) != nil
}

// isOurs reports whether an End could be that of our epoch.
func (m *Machine) isOurs(end *End) bool {
	g, c := m.at.Group, end.Outcome
	if c == nil {
		return end.Of == g.ID()
	}
	return end.Of == g.ID() && c.Latest() == g.Epoch()+1 && c.Epochs[c.Latest()].ID == end.Successor && describes(c, g)
}

// describes reports whether c has g as an epoch, with g's members.
func describes(c *membership.History, g *keys.Group) bool {
	return c.Holds(g) && slices.EqualFunc(c.Members(g.Epoch()), g.Members(), func(p membership.Person, m keys.Member) bool {
		return p.ID == m.ID && p.Name == m.Name
	})
}

// agreedEnd looks at the Ends that the members of our epoch have reported for it. It returns an End on which f+1
// of those members agree, so that at least one correct member does, or nil if there is none. The function
// confirms defines agreement: it reports whether "theirs", the End from reporter, agrees with "end". The returned
// End is from one of the f+1 members.
func (m *Machine) agreedEnd(confirms func(reporter *lastNotice, end, theirs *End) bool) *End {
	var reporters []*lastNotice
	for _, id := range memberIDs(m.at.Group) {
		if h := m.lastNotice[id]; h != nil && h.End != nil && h.End.Of == m.at.Group.ID() {
			reporters = append(reporters, h)
		}
	}
	for _, first := range reporters {
		alike := 0
		for _, other := range reporters {
			if confirms(other, first.End, other.End) {
				alike++
			}
		}
		if alike > m.at.Group.Faults() && confirms(first, first.End, first.End) {
			return first.End
		}
	}
	return nil
}

func sameOutcome(a, b *End) bool {
	return a.Outcome != nil && b.Outcome != nil && bytes.Equal(a.Outcome.Append(nil), b.Outcome.Append(nil))
}
