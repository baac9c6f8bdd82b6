package protocol

import "errors"

// A Verdict says what became of a frame.
type Verdict struct {
	// Paused means that the frame is beyond the window and was not read. Offer it
	// again after Settle, and nothing from that log before it.
	Paused bool
	// Hold means that the caller must keep this INIT's ciphertext, from before
	// the next Settle, and write it no later than the next Flush's records.
	Hold bool
	// Fault is set if the frame proves its author faulty.
	Fault Fault
}

// Read takes the next frame of a peer's log. The caller has checked an INIT's
// ciphertext, unless its slot is committed, and calls Skip for an invalid one.
func (m *Machine) Read(from int, f Frame) (Verdict, error) {
	if !m.wellFormed(from, f) {
		m.Skip(from)
		return Verdict{Fault: MalformedFrame}, nil
	}
	if m.isVoid(f.Slot) { // no commit will ever move the window up to it
		return Verdict{Fault: m.count(from, f)}, nil
	}
	// Rule 7: a frame beyond the window waits. Dropping it would lose a vote, and
	// reading past it could lose an ACK from the barrier.
	sender := &m.members[f.Slot.Sender]
	if f.Slot.Number > sender.committed+m.cfg.Window {
		return Verdict{Paused: true}, nil
	}
	verdict := Verdict{Fault: m.count(from, f)}

	var t *tally
	switch {
	case f.Slot.Number > sender.committed:
		t = m.tallyOf(f.Slot)
	case f.Slot.Number > sender.delivered && f.Kind >= Ack:
		var err error
		if t, err = m.queued(f.Slot); err != nil {
			return Verdict{}, err
		}
	default:
		return verdict, nil // too late to matter
	}
	held := t.held
	if !m.recordIfFirst(t, from, f) {
		verdict.Fault = SecondVote
	}
	verdict.Hold = t.held != held
	return verdict, nil
}

// Skip passes over the next frame of a peer's log, which has no effect.
func (m *Machine) Skip(from int) {
	m.members[from].position++
	m.members[from].dirty = true
}

func (m *Machine) wellFormed(from int, f Frame) bool {
	return f.Kind >= Init && f.Kind <= Reveal &&
		f.Slot.Sender >= 0 && f.Slot.Sender < len(m.members) && f.Slot.Number > 0 &&
		(f.Kind != Init || f.Slot.Sender == from) &&
		(f.Kind >= Ack || f.Digest != Digest{})
}

// Rule 6: keep only the first INIT of a slot, and each voter's first ECHO, READY
// and ACK. It reports whether f was such a first.
func (m *Machine) recordIfFirst(t *tally, from int, f Frame) bool {
	voter := &m.members[from]
	switch f.Kind {
	case Init:
		if t.init != (Digest{}) {
			return false
		}
		t.init = f.Digest
		if t.held == (Digest{}) {
			t.held = f.Digest
		}
	case Echo:
		if t.echoes[from].cast() {
			return false
		}
		t.echoes[from] = vote{f.Digest, voter.position}
	case Ready:
		if t.readies[from].inLog() {
			return false
		}
		t.readies[from] = vote{f.Digest, voter.position}
	case Reveal:
		i := t.ackOf(from)
		if i < 0 || t.acks[i].state != withheld {
			return false
		}
		t.acks[i].state, t.acks[i].share = given, f.Share
	case Ack, Blank:
		if t.ackOf(from) >= 0 {
			return false
		}
		a := ack{voter: from, position: voter.position, share: f.Share}
		if f.Kind == Blank {
			a.state = withheld
		}
		t.acks = append(t.acks, a)
		// The share may be bad, and we may lack the ciphertext to tell. But if it is
		// good, someone may already be reading the batch.
		if !t.committed {
			voter.barrier = append(voter.barrier, voter.position)
		}
	}
	m.touch(t)
	return true
}

// count advances a member's log by f, and checks it against the shape that every
// correct log has. That exposes repeats even in slots whose tally is gone. A fault
// changes nothing in how the rules treat the frame.
func (m *Machine) count(from int, f Frame) Fault {
	m.Skip(from)
	voter := &m.members[from]
	acked := &voter.acked[f.Slot.Sender]
	inTurn := f.Slot.Number > *acked // no vote follows the voter's own commit
	switch f.Kind {
	case Init:
		inTurn = f.Slot.Number == voter.proposed+1
		voter.proposed = max(voter.proposed, f.Slot.Number)
	case Reveal:
		inTurn = f.Slot.Number <= *acked
	case Ack, Blank:
		inTurn = f.Slot.Number == *acked+1
		voter.ackTotal += max(*acked, f.Slot.Number) - *acked
		*acked = max(*acked, f.Slot.Number)
	}
	if !inTurn {
		return OutOfTurn
	}
	if f.Kind == Blank {
		voter.blanks++
	}
	slots := voter.ackTotal + uint64(len(m.members))*m.cfg.Window
	if voter.position > voter.proposed+3*slots+voter.blanks {
		return SecondVote // more frames than there are slots to speak of
	}
	return ""
}

// Rule 7, for what we say: no INIT or ECHO more than a window past delivery. That
// slows senders to the pace at which a quorum delivers.
func (m *Machine) heldBack(s Slot) bool {
	return s.Number > m.members[s.Sender].delivered+m.cfg.Window
}

// LimitEchoes holds back our ECHO for a sender's slots after last, which slows that
// sender if enough members do the same. The next Settle sends those that a higher limit
// lets through. A new or restored machine has no limit.
//
// The limit outlasts Stop. Closing waits only for slots that a correct member has
// committed, and those have had all the ECHOs that they need.
func (m *Machine) LimitEchoes(sender int, last uint64) {
	p := &m.members[sender]
	for before := max(p.echoLimit, p.committed); before < min(last, p.committed+m.cfg.Window); before++ {
		m.revisit(m.findTally(Slot{sender, before + 1}))
	}
	p.echoLimit = last
}

// ErrNotNext is returned by Propose for any slot but the one that NextSlot offers.
var ErrNotNext = errors.New("that slot is not ours to fill now")

// NextSlot returns the slot that our next batch will fill, and whether the window
// has room for it yet. After Stop it never has.
func (m *Machine) NextSlot() (Slot, bool) {
	s := Slot{m.cfg.Self, m.members[m.cfg.Self].proposed + 1}
	return s, !m.Stopped() && !m.heldBack(s) && m.inWindow(s)
}

// Propose fills our next slot with a ciphertext that was sealed for it. The
// caller holds the ciphertext as for Verdict.Hold.
func (m *Machine) Propose(s Slot, digest Digest) error {
	if next, room := m.NextSlot(); s != next || !room {
		return ErrNotNext
	}
	m.emit(m.tallyOf(s), Frame{Kind: Init, Slot: s, Digest: digest})
	return nil
}
