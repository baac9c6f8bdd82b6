package protocol

import (
	"fmt"
	"slices"
)

// revealsPerTurn limits how many withheld decryption shares are sent in one turn. We withhold a share for each
// slot that we commit between Stop and Cut, so a member that was far behind when it called Stop may have very
// many to send.
const revealsPerTurn = 4096

// A closingState is what the machine keeps while its epoch closes, under rules C1 and C5 of docs/epochs.md.
//
// After Stop, our ACKs are blank: they carry no decryption share. The members then agree on the cut, which is
// each sender's last slot that counts. Later slots are void. We reveal the withheld shares only for the slots
// within the cut.
type closingState struct {
	// These are indexed by sender. For the slots after revealed, up to and including blank, we have sent a
	// blank ACK and still withhold the share.
	revealed, blank []uint64
	cut             []uint64 // each sender's last slot that counts; nil until it is agreed

	// The withheld shares whose records may not be written yet, so that Config.Load may not find them. Those of
	// the present turn are in unsaved, and those of the previous turn are in saving.
	unsaved, saving map[Slot]Share
	dirty           bool
}

// Stop applies rule C1. From now on our ACKs are blank, so a batch that commits later gets our decryption
// share only once it is known to be within the cut. Stop returns, for each sender, how many slots got our
// share before that. The caller must propose no more batches.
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

// acknowledge sends our ACK for t's slot, which has just committed. Between Stop and Cut the ACK is blank. A
// blank ACK has no share, but it must still be sent: other members may already be reading the batch, and the ACK
// marks that batch as a possible cause of every batch that we vote for later.
func (m *Machine) acknowledge(t *tally, share Share) {
	e := m.closing
	if e == nil || e.cut != nil {
		m.emit(t, Frame{Kind: Ack, Slot: t.slot, Share: share})
		return
	}
	if e.unsaved == nil {
		e.unsaved = map[Slot]Share{}
	}
	// Store the share now. By the time that we must reveal it, the batch may have been delivered and pruned.
	e.unsaved[t.slot], e.blank[t.slot.Sender], e.dirty = share, t.slot.Number, true
	m.emit(t, Frame{Kind: Blank, Slot: t.slot})
}

// Cut applies rule C5: the epoch ends at the given slot of each sender. Later slots are void, which means
// that they are never delivered. Call Cut once, after Stop.
func (m *Machine) Cut(cut []uint64) {
	m.closing.cut, m.closing.dirty = slices.Clone(cut), true
	for t := range m.openTallies {
		if m.isVoid(t.slot) {
			*m.cell(t.slot) = nil
			m.liftBarriers(t)
			t.committed, t.stage = true, gone // so that no rule looks at the slot again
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

// revealShares sends the decryption shares that our blank ACKs left out, for the slots within the cut.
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

// Finished reports whether we have delivered every slot within the cut, and have put in our log all the
// shares that other members need to do the same. Once the present turn is on disk, the rules need not run
// again.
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
