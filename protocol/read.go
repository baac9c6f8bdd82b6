package protocol

import "errors"

// A Verdict is the result of reading one frame.
type Verdict struct {
	// Paused means that the frame is beyond the window and was not read. Pass the same frame to Read again
	// after Settle, and do not read any later frame of that log before it.
	Paused bool
	// Hold means that the caller must keep this INIT's ciphertext. The ciphertext must be available to
	// Config.Share from the next Settle on, and must be written to disk no later than the records of the next
	// Flush.
	Hold bool
	// Fault is set if the frame proves its author faulty.
	Fault Fault
}

// Read takes the next frame of a peer's log. For an INIT, the caller must first check the ciphertext, unless
// the slot is already committed. If the ciphertext is invalid, call Skip instead of Read.
func (m *Machine) Read(from int, f Frame) (Verdict, error) {
	if f.Kind == Statements && m.cfg.Ordered {
		m.countStatements(from)
		return Verdict{}, nil
	}
	if !m.wellFormed(from, f) {
		m.Skip(from)
		return Verdict{Fault: MalformedFrame}, nil
	}
	if m.isVoid(f.Slot) { // the window will never reach a void slot, so a pause would never end
		return Verdict{Fault: m.count(from, f)}, nil
	}
	// Rule 7: a frame beyond the window pauses its log. If we dropped the frame we would lose a vote, and if
	// we read past it the barrier could miss an ACK.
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
		return verdict, nil // the slot is past the stage at which this frame matters
	}
	held := t.held
	if !m.recordIfFirst(t, from, f) {
		verdict.Fault = SecondVote
	}
	verdict.Hold = t.held != held
	return verdict, nil
}

// Skip counts the next frame of a peer's log as read, and otherwise ignores it.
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

// recordIfFirst applies rule 6: keep only the first INIT of a slot, and each voter's first ECHO, READY and
// ACK. It reports whether f was the first of its kind, and so was kept.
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
		// Add the ACK to the voter's causal barrier without checking its share. We may lack the ciphertext that
		// the check needs, and if the share is good, someone may already be reading the batch.
		if !t.committed {
			m.raiseBarrier(a)
		}
	}
	m.touch(t)
	return true
}

// count moves our position in a member's log past f, and checks that a correct member could have sent f at
// this point. That detects repeated frames even in slots whose tally has been deleted. A fault is only
// reported: the rules still treat the frame as they would otherwise.
func (m *Machine) count(from int, f Frame) Fault {
	m.Skip(from)
	voter := &m.members[from]
	acked := &voter.acked[f.Slot.Sender]
	inTurn := f.Slot.Number > *acked // a correct voter never votes for a slot that it has ACKed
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
		voter.extras++
	}
	slots := voter.ackTotal + uint64(len(m.members))*m.cfg.Window
	if voter.position > voter.proposed+3*slots+voter.extras {
		return SecondVote // more frames than one of each kind for each slot, so some frame is repeated
	}
	return ""
}

// heldBack applies rule 7 to our own frames: we send no INIT or ECHO for a slot that is more than one window past
// the last slot of its sender that we have delivered. A slot needs a quorum of ECHOs, so that slows senders to
// the pace at which a quorum delivers.
func (m *Machine) heldBack(s Slot) bool {
	return s.Number > m.members[s.Sender].delivered+m.cfg.Window
}

// LimitEchoes holds back our ECHOs for a sender's slots after last. If enough members do the same, that slows
// the sender down. After the limit is raised, the next Settle sends the ECHOs that are now allowed. A new or
// restored machine has no limit.
//
// The limit stays in force after Stop. It cannot hold up the closing of an epoch, which waits only for slots
// that some correct member has committed. Those slots need no more ECHOs.
func (m *Machine) LimitEchoes(sender int, last uint64) {
	p := &m.members[sender]
	for before := max(p.echoLimit, p.committed); before < min(last, p.committed+m.cfg.Window); before++ {
		m.revisit(m.findTally(Slot{sender, before + 1}))
	}
	p.echoLimit = last
}

// ErrNotNext is returned by Propose unless the slot is the one that NextSlot returns, and the window has room
// for it.
var ErrNotNext = errors.New("that slot is not ours to fill now")

// NextSlot returns the slot that our next batch will fill, and whether the window has room for that slot yet.
// After Stop there is never room.
func (m *Machine) NextSlot() (Slot, bool) {
	s := Slot{m.cfg.Self, m.members[m.cfg.Self].proposed + 1}
	return s, !m.Stopped() && !m.heldBack(s) && m.inWindow(s)
}

// Propose fills our next slot with a ciphertext that was sealed for that slot. The caller must keep the
// ciphertext as Verdict.Hold describes.
func (m *Machine) Propose(s Slot, digest Digest) error {
	if next, room := m.NextSlot(); s != next || !room {
		return ErrNotNext
	}
	m.emit(m.tallyOf(s), Frame{Kind: Init, Slot: s, Digest: digest})
	return nil
}
