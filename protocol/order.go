package protocol

import "slices"

// This file has the broadcast's part in an ordered epoch, under rules O1, O4 and O6 of docs/order.md.
//
// There, committing a slot does not give it a place in the delivery queue. The members agree on the places in
// blocks, by exchanging statements. The caller runs that agreement, and the machine only carries its statements
// in the log.

// awaitBlock applies rule O1 to a slot that has just committed. Our ACK is blank, and the slot stays out of the
// delivery queue until a block holds it. Meanwhile our own entry among the slot's ACKs keeps the share.
func (m *Machine) awaitBlock(t *tally, share Share) {
	m.emit(t, Frame{Kind: Blank, Slot: t.slot})
	t.acks[t.ackOf(m.cfg.Self)].share = share
	m.queue.cached[t.slot], m.progressDirty = t, true
}

// beyondCut reports whether we must hold back our READY for a slot, because it is more than one window beyond the
// cut (rule O1). The open block never holds such a slot, so the block does not wait for that READY.
//
// A frame beyond a reader's window pauses the log there. Thanks to this rule, such a frame comes only after we have
// settled the block with the slot that the reader lacks. So all our votes for that block, and our DONEs, come before
// the pause. Otherwise the reader could need our DONEs to reach the next block, and votes in the next block to reach
// our DONEs.
func (m *Machine) beyondCut(s Slot) bool {
	return m.cfg.Ordered && s.Number > m.members[s.Sender].enqueued+m.cfg.Window
}

// Order applies rule O4: a block has been settled, and cut gives each sender's last slot in it. All those slots
// must be committed. Order puts the new slots in the delivery queue, and sends our decryption share for each.
// The senders take turns, one slot at a time, starting with the member first.
func (m *Machine) Order(cut []uint64, first int) error {
	for more := true; more; {
		more = false
		for turn := range m.members {
			sender := (first + turn) % len(m.members)
			if next := m.members[sender].enqueued + 1; next <= cut[sender] {
				if err := m.release(Slot{sender, next}); err != nil {
					return err
				}
				more = true
			}
		}
	}
	return nil
}

func (m *Machine) release(s Slot) error {
	t, err := m.queued(s)
	if err != nil {
		return err
	}
	own := t.ackOf(m.cfg.Self)
	if own < 0 {
		return damaged("slot " + s.String())
	}
	m.emit(t, Frame{Kind: Reveal, Slot: s, Share: t.acks[own].share})
	m.revisit(m.findTally(Slot{s.Sender, s.Number + m.cfg.Window})) // we may now send READY for that slot
	return m.enqueue(t)
}

// Say appends a frame of statements to our log.
func (m *Machine) Say(statements string) {
	m.output.Frames = append(m.output.Frames, Frame{Kind: Statements, Statements: statements})
	m.countStatements(m.cfg.Self)
}

// Amend replaces the content of the frame that Say has last appended, so that more statements can share that
// frame. It must be called before the next Flush.
func (m *Machine) Amend(statements string) {
	for i := range slices.Backward(m.output.Frames) {
		if f := &m.output.Frames[i]; f.Kind == Statements {
			f.Statements = statements
			return
		}
	}
}

// countStatements moves our position in a member's log past a frame of statements. Such frames have a limit of
// their own, which the caller checks.
func (m *Machine) countStatements(from int) {
	m.Skip(from)
	m.members[from].extras++
}
