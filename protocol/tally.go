package protocol

import (
	"math"
	"slices"
)

// A tally is all that we know of one slot, from its first frame to its delivery.
type tally struct {
	slot Slot

	// These fields are used until the slot commits.
	init      Digest // the digest in the first valid INIT
	held      Digest // the digest of the ciphertext that the caller holds
	echoes    []vote // by voter, our own included
	readies   []vote
	certified bool // commitQuorum READYs or fastQuorum ECHOs agree with our READY

	acks []ack // in the order read

	// These fields are used once the slot has committed.
	committed bool
	next      Slot // the slot queued after this one, if any
	stage     stage

	due, dirty bool // whether it is in Machine.due, and in Machine.dirty
	stored     bool // it has a record on disk, which must be deleted on delivery
}

// A vote is an ECHO or a READY.
type vote struct {
	digest   Digest
	position uint64 // in the voter's log, from 1; zero if there is no vote
}

// outsideLog is the position given to a READY that came in a repair answer, and not in the voter's log. It is
// higher than every real position, and a vote with this position is never clear.
const outsideLog = math.MaxUint64

func (v vote) cast() bool  { return v.position != 0 }
func (v vote) inLog() bool { return v.cast() && v.position != outsideLog }

type ack struct {
	voter    int
	position uint64
	share    Share
	state    shareState
}

type shareState uint8

const (
	given shareState = iota
	disproved
	withheld // the ACK was blank
	shareStates
)

func (t *tally) ackOf(voter int) int {
	return slices.IndexFunc(t.acks, func(a ack) bool { return a.voter == voter })
}

// inWindow reports whether a slot is uncommitted, not void, and at most one window past its sender's last
// committed slot.
func (m *Machine) inWindow(s Slot) bool {
	if s.Sender < 0 || s.Sender >= len(m.members) {
		return false
	}
	committed := m.members[s.Sender].committed
	return s.Number > committed && s.Number <= committed+m.cfg.Window && !m.isVoid(s)
}

func (m *Machine) cell(s Slot) **tally { return &m.members[s.Sender].open[s.Number%m.cfg.Window] }

// findTally returns the tally of a slot in the window, or nil if there is none.
func (m *Machine) findTally(s Slot) *tally {
	if !m.inWindow(s) {
		return nil
	}
	return *m.cell(s)
}

// tallyOf returns the tally of a slot, and creates it if there is none. The slot must be in the window.
func (m *Machine) tallyOf(s Slot) *tally {
	cell := m.cell(s)
	if *cell == nil {
		m.place(m.newTally(s))
	}
	return *cell
}

func (m *Machine) place(t *tally) {
	sender := &m.members[t.slot.Sender]
	*m.cell(t.slot), sender.highest = t, max(sender.highest, t.slot.Number)
}

func (m *Machine) newTally(s Slot) *tally {
	n := len(m.members)
	votes := make([]vote, 2*n)
	return &tally{slot: s, echoes: votes[:n], readies: votes[n:]}
}

// openTallies yields the uncommitted slots, each sender's in rising order.
func (m *Machine) openTallies(yield func(*tally) bool) {
	for sender := range m.members {
		for p, number := &m.members[sender], m.members[sender].committed+1; number <= p.highest; number++ {
			t := *m.cell(Slot{sender, number})
			if t != nil && !yield(t) {
				return
			}
		}
	}
}

// revisit makes the next Settle try the rules on t. It does nothing if t is nil.
func (m *Machine) revisit(t *tally) {
	if t != nil && !t.due && !t.committed {
		t.due = true
		m.due = append(m.due, t)
	}
}

// touch notes that t has changed, so that the next Flush saves it and the next Settle tries the rules on it.
func (m *Machine) touch(t *tally) {
	if !t.dirty {
		t.dirty = true
		m.dirty = append(m.dirty, t)
	}
	m.revisit(t)
}
