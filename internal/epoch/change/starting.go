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
	// ErrLost means that the epoch has ended in another successor than the one hoped for.
	ErrLost = errors.New("the proposal lost")
	// ErrMovedOn means that the epoch in which a member asks to rejoin is over.
	ErrMovedOn = errors.New("the group has moved past this home's group file")
	// ErrStale means that the others have heard from us in a later epoch than our disk knows.
	ErrStale = errors.New("the other members have seen it start a later epoch")
)

// A Start is the step from one epoch to the next. A leaver makes it too, in its membership history.
type Start struct {
	Proof
	Outcome *membership.History // for one that has no membership history of its own
}

// Offer has a newcomer take part in g's ceremony, without waiting for it to be backed.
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
	// Only a ceremony that this home began can have given it a share that has never spoken.
	s := m.saved.find(end.Successor)
	switch {
	case (s == nil || !s.dealt) && m.role() == Rejoiner:
		return nil, fmt.Errorf("%w: epoch %d has been followed by %s", ErrMovedOn, m.at.Group.Epoch(), end.Successor.Fingerprint())
	case s == nil || !s.dealt:
		return nil, fmt.Errorf("%w: epoch %d has been followed by %s", ErrLost, m.at.Group.Epoch(), end.Successor.Fingerprint())
	case m.agreedEnd(func(_ *lastNotice, _, b *End) bool { return b.Former && b.Settled }) != nil: // until then, others may need it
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

// handleSettlement is for a member whose epoch the others have stopped serving. If it is
// a slow leaver, it learns only the outcome.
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

// isStale reports whether members have stopped serving our epoch though we are still one of
// them. They wait for our own word that we have moved on, so our disk has been rolled back.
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

// agreedEnd returns an End of our epoch that f+1 of its members bear out, so that a
// correct one does. It is itself among those.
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
