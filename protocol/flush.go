package protocol

import (
	"cmp"
	"fmt"
	"slices"
)

// A Turn is everything that the machine has produced between two calls of Flush. Write its Records atomically and
// durably before you send any of its Frames or show any batch in Delivered. Otherwise a crash could make the
// member contradict itself. The exception is a turn without Frames, whose batches may be shown at once: earlier
// turns have fixed the order of those batches, so after a crash the machine delivers them again in the same
// order.
type Turn struct {
	Records   []Record
	Frames    []Frame // to append to our log
	Delivered []Slot  // in order; the caller skips those that opened to garbage

	// Equivocated lists the slots in which the committed batch differs from the one that the sender had sent
	// us. Each is proof that its sender is faulty.
	Equivocated []Slot
}

// A Record is one change to the stored state. A nil Value deletes the key.
type Record struct {
	Key, Value []byte
}

// HasOutput reports whether Flush would return frames or deliveries. While HasOutput is false, the caller may
// delay Flush: all that a crash could lose is what we have read from the peers' logs, and we would read that
// again.
func (m *Machine) HasOutput() bool { return len(m.output.Frames)+len(m.output.Delivered) > 0 }

// EarliestOutput looks at the frames that Flush would return, and returns the kind that comes first in the
// order INIT, ECHO, READY, ACK. It returns false if there are no frames.
func (m *Machine) EarliestOutput() (Kind, bool) {
	if len(m.output.Frames) == 0 {
		return 0, false
	}
	return slices.MinFunc(m.output.Frames, func(a, b Frame) int { return cmp.Compare(a.Kind, b.Kind) }).Kind, true
}

// AwaitsFastCommit reports whether the output holds only READYs, each for a slot that could still commit on
// ECHOs alone. If so, the caller may delay Flush briefly, so that the READYs and the ACKs that follow go to
// disk in one write. The delay must be short: the missing ECHOs may never come, and other members may need
// our READYs.
func (m *Machine) AwaitsFastCommit() bool {
	frames := m.output.Frames
	for i, f := range frames {
		t := m.findTally(f.Slot)
		if f.Kind != Ready || t == nil || t.held != f.Digest || m.possibleEchoes(t, f.Digest) < m.fastQuorum {
			return false
		}
		previous := Slot{f.Slot.Sender, f.Slot.Number - 1}
		if m.inWindow(previous) && !slices.ContainsFunc(frames[:i], func(f Frame) bool { return f.Slot == previous }) {
			return false
		}
	}
	return len(frames) > 0 && len(m.output.Delivered) == 0
}

// possibleEchoes returns the number of ECHOs for a digest, plus the number of peers that may still send one.
func (m *Machine) possibleEchoes(t *tally, digest Digest) int {
	count := votesFor(digest, t.echoes)
	for voter, v := range t.echoes {
		if !v.cast() && voter != m.cfg.Self && t.ackOf(voter) < 0 {
			count++
		}
	}
	return count
}

// Flush ends the present turn and returns it. Config.Load must return the turn's records before the next call
// of Flush. The machine may be used while the records are being written.
func (m *Machine) Flush() Turn {
	m.evict()
	turn := m.output
	m.output = Turn{}
	for _, t := range m.dirty {
		switch {
		case t.stage != gone:
			turn.Records = append(turn.Records, Record{tallyKey(t.slot), t.encode()})
		case t.stored:
			turn.Records = append(turn.Records, Record{Key: tallyKey(t.slot)})
		}
		t.dirty, t.stored = false, true
	}
	clear(m.dirty)
	m.dirty = m.dirty[:0]
	for i := range m.members {
		if voter := &m.members[i]; voter.dirty {
			turn.Records = append(turn.Records, Record{voterKey(i), voter.encode()})
			voter.dirty = false
		}
	}
	if m.progressDirty {
		turn.Records = append(turn.Records, Record{progressKey(), m.encodeProgress()})
		m.progressDirty = false
	}
	if m.closing != nil {
		turn.Records = m.closing.flush(turn.Records)
	}
	return turn
}

func (e *closingState) flush(records []Record) []Record {
	for slot, share := range e.unsaved {
		records = append(records, Record{withheldKey(slot), share[:]})
	}
	e.saving, e.unsaved = e.unsaved, nil
	if e.dirty {
		records = append(records, Record{closingKey(), e.encode()})
		e.dirty = false
	}
	return records
}

func (m *Machine) restore() error {
	if err := m.load(progressKey(), "the senders' progress", m.decodeProgress); err != nil {
		return err
	}
	if err := m.load(closingKey(), "the epoch's end", m.decodeClosing); err != nil {
		return err
	}
	for i := range m.members {
		if err := m.load(voterKey(i), fmt.Sprint("member ", i), m.members[i].decode); err != nil {
			return err
		}
		for ahead := range m.cfg.Window {
			if err := m.restoreOpen(Slot{i, m.members[i].committed + 1 + ahead}); err != nil {
				return err
			}
		}
	}
	for i := range m.members {
		slices.Sort(m.members[i].barrier)
	}
	return m.fillFront()
}

func (m *Machine) restoreOpen(s Slot) error {
	t, err := m.loadTally(s)
	if err != nil || t == nil {
		return err
	}
	if t.committed {
		return damaged("slot " + s.String())
	}
	m.place(t)
	for _, a := range t.acks {
		m.raiseBarrier(a)
	}
	m.revisit(t)
	return nil
}
