package protocol

import (
	"fmt"
	"slices"
)

// revealsPerTurn bounds one turn of a member that stopped far behind the others.
const revealsPerTurn = 4096

// An closingState is the broadcast's part in closing an epoch: rules C1 and C5.
type closingState struct {
	// By sender: the slots after revealed, up to blank, have an ACK of ours with no share.
	revealed, blank []uint64
	cut             []uint64 // nil until it is agreed

	// The withheld shares that Config.Load may not have yet: of this turn and the last.
	unsaved, saving map[Slot]Share
	dirty           bool
}

// Stop applies rule C1: from now on our ACKs are blank, so no batch that we have not
// committed yet gets our share until it is known to count. It returns how many slots
// of each sender did get it. The caller proposes nothing more.
func (m *Machine) Stop() []uint64 {
	if m.closing == nil {
		committed := make([]uint64, len(m.members))
		for sender := range m.members {
			committed[sender] = m.members[sender].committed
		}
		m.closing = &closingState{revealed: committed, blank: slices.Clone(committed), dirty: true}
	}
	return slices.Clone(m.closing.revealed)
}

// Stopped reports whether Stop has been called, in this run or an earlier one.
func (m *Machine) Stopped() bool { return m.closing != nil }

// acknowledge says that t is committed. A blank ACK must be sent all the same: it
// declares a cause of our later votes, which others may already be reading.
func (m *Machine) acknowledge(t *tally, share Share) {
	e := m.closing
	if e == nil || e.cut != nil {
		m.emit(t, Frame{Kind: Ack, Slot: t.slot, Share: share})
		return
	}
	if e.unsaved == nil {
		e.unsaved = map[Slot]Share{}
	}
	// The batch may be delivered and pruned before its share is due.
	e.unsaved[t.slot], e.blank[t.slot.Sender], e.dirty = share, t.slot.Number, true
	m.emit(t, Frame{Kind: Blank, Slot: t.slot})
}

// Cut applies rule C5, once, after Stop: the epoch ends at the given slot of each
// sender, and later slots are void.
func (m *Machine) Cut(cut []uint64) {
	m.closing.cut, m.closing.dirty = slices.Clone(cut), true
	for t := range m.openTallies {
		if m.isVoid(t.slot) {
			*m.cell(t.slot) = nil
			m.liftBarriers(t)
			t.committed, t.stage = true, gone // so that no rule looks at it
			m.touch(t)
		}
	}
	for _, t := range m.queue.front {
		if m.isVoid(t.slot) {
			t.stage = opened
		}
	}
	m.recountIfBarrierMoved()
}

func (m *Machine) isVoid(s Slot) bool {
	return m.closing != nil && m.closing.cut != nil && s.Number > m.closing.cut[s.Sender]
}

// revealShares makes up for our blank ACKs inside the cut.
func (m *Machine) revealShares() error {
	e := m.closing
	if e == nil {
		return nil
	}
	for sender := range e.cut {
		for e.hasWithheld(sender) && len(m.output.Frames) < revealsPerTurn {
			if err := m.reveal(Slot{sender, e.revealed[sender] + 1}); err != nil {
				return err
			}
			e.revealed[sender]++
			e.dirty = true
		}
	}
	return nil
}

func (e *closingState) hasWithheld(sender int) bool {
	return e.revealed[sender] < min(e.blank[sender], e.cut[sender])
}

func (m *Machine) reveal(s Slot) error {
	share, err := m.withheld(s)
	if err != nil {
		return err
	}
	f := Frame{Kind: Reveal, Slot: s, Share: share}
	if s.Number <= m.members[s.Sender].delivered {
		m.output.Frames = append(m.output.Frames, f)
		m.count(m.cfg.Self, f)
		return nil
	}
	t, err := m.queued(s)
	if err == nil {
		m.emit(t, f)
	}
	return err
}

func (m *Machine) withheld(s Slot) (Share, error) {
	for _, recent := range [...]map[Slot]Share{m.closing.unsaved, m.closing.saving} {
		if share, ok := recent[s]; ok {
			return share, nil
		}
	}
	value, err := m.cfg.Load(withheldKey(s))
	if err != nil {
		return Share{}, err
	}
	if len(value) != len(Share{}) {
		return Share{}, damaged(fmt.Sprint("our share for slot ", s))
	}
	return Share(value), nil
}

// Finished reports whether the whole cut is delivered and our log has all that the
// others need to do the same. Once that turn is on disk, no rule need run again.
func (m *Machine) Finished() bool {
	e := m.closing
	if e == nil || e.cut == nil {
		return false
	}
	for sender, last := range e.cut {
		if m.members[sender].delivered < last || e.hasWithheld(sender) {
			return false
		}
	}
	return true
}
