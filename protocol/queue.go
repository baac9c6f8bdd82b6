package protocol

import "slices"

// The queue holds the committed slots that are not yet delivered, in the order of delivery. In a causal epoch, a
// slot joins the queue when it commits. In an ordered epoch, it joins when a settled block holds it.
//
// The queue cannot have a size limit. To open its first slot we may need a share that is far ahead in a peer's
// log, after the frames of any number of other slots. We can read only one window past what we have committed, so
// we must commit and queue those slots to reach the share. So the queue is a linked list through the slots'
// stored records, and only a part of it is in memory.
type queue struct {
	head, tail Slot // meaningful if length > 0
	length     uint64

	front  []*tally        // the first Config.Cache slots; only these are opened
	cached map[Slot]*tally // includes front, and every slot with unsaved changes
}

// A stage says how far a committed slot has come towards delivery. It is not stored, so after a restart the
// slot is opened again.
type stage uint8

const (
	behind  stage = iota // not yet in queue.front
	sealed               // waiting for shares
	opening              // the caller is decrypting it
	opened
	gone // delivered or void, so its record is to be deleted
)

func (m *Machine) enqueue(t *tally) error {
	q := &m.queue
	if q.length == 0 {
		q.head = t.slot
	} else {
		last, err := m.queued(q.tail)
		if err != nil {
			return err
		}
		last.next = t.slot
		m.touch(last)
	}
	q.tail, q.cached[t.slot] = t.slot, t
	q.length++
	m.members[t.slot.Sender].enqueued++
	m.progressDirty = true
	return m.fillFront()
}

// queued returns the tally of a slot that is committed and not delivered.
func (m *Machine) queued(s Slot) (*tally, error) {
	if t := m.queue.cached[s]; t != nil {
		return t, nil
	}
	t, err := m.loadTally(s)
	if err != nil {
		return nil, err
	}
	if t == nil || !t.committed {
		return nil, damaged("slot " + s.String())
	}
	m.queue.cached[s] = t
	return t, nil
}

func (m *Machine) fillFront() error {
	q := &m.queue
	for uint64(len(q.front)) < min(q.length, uint64(m.cfg.Cache)) {
		next := q.head
		if len(q.front) > 0 {
			next = q.front[len(q.front)-1].next
		}
		t, err := m.queued(next)
		if err != nil {
			return err
		}
		t.stage = sealed
		if m.isVoid(t.slot) {
			t.stage = opened // skip the decryption, because a void slot only has to leave the queue
		}
		q.front = append(q.front, t)
	}
	return nil
}

// evict drops from memory the queued slots that are not in queue.front and have no unsaved changes. Config.Load
// can bring them back. The slots that wait for a block stay, since each sender has at most one window of them.
func (m *Machine) evict() {
	for s, t := range m.queue.cached {
		if t.stage == behind && !t.dirty && s.Number <= m.members[s.Sender].enqueued {
			delete(m.queue.cached, s)
		}
	}
}

// A MemberShare is a decryption share and the member that sent it.
type MemberShare struct {
	Member int
	Share  Share
}

// An Opening asks the caller to decrypt a committed batch.
type Opening struct {
	Slot   Slot
	Shares []MemberShare // at least n-f, from distinct members, none known to be bad
}

// Openings applies rule 4: it returns each committed batch that now has n-f shares. The caller decrypts each
// batch and reports the result with Opened, in any order.
//
// Our own batches wait for n-f shares too, although we know their content. If we delivered one sooner, a reader
// here could publish an answer before n-f members had ACKed the batch. Too few causal barriers would then hold
// the answer back, and it could overtake the batch.
func (m *Machine) Openings() []Opening {
	var openings []Opening
	for _, t := range m.queue.front {
		if t.stage != sealed || len(t.acks) < m.shareQuorum {
			continue
		}
		shares := make([]MemberShare, 0, len(t.acks))
		for _, a := range t.acks {
			if a.state == given {
				shares = append(shares, MemberShare{a.voter, a.share})
			}
		}
		if len(shares) >= m.shareQuorum {
			t.stage = opening
			openings = append(openings, Opening{t.slot, shares})
		}
	}
	return openings
}

// Opened reports the result of an [Opening]. The members in bad sent wrong shares, which the machine drops.
// Pass true for ok if the other shares were enough to decrypt the batch, or to prove that it is garbage.
// Otherwise Openings returns the batch again once it has enough shares.
func (m *Machine) Opened(s Slot, ok bool, bad []int) {
	t := m.queue.cached[s]
	if t == nil || t.stage != opening {
		return
	}
	for i, a := range t.acks {
		if slices.Contains(bad, a.voter) {
			t.acks[i].state = disproved
			m.touch(t)
		}
	}
	t.stage = sealed
	if ok {
		t.stage = opened
	}
}

// Rule 5: deliver from the head of the queue only.
func (m *Machine) deliver() error {
	q := &m.queue
	for len(q.front) > 0 && q.front[0].stage == opened {
		t := q.front[0]
		t.stage = gone
		m.touch(t)
		q.front = slices.Delete(q.front, 0, 1)
		delete(q.cached, t.slot)
		q.head = t.next
		q.length--

		m.members[t.slot.Sender].delivered++
		m.progressDirty = true
		if !m.isVoid(t.slot) {
			m.output.Delivered = append(m.output.Delivered, t.slot)
		}
		// The slot one window later is no longer held back (see heldBack), so we may now send its ECHO.
		m.revisit(m.findTally(Slot{t.slot.Sender, t.slot.Number + m.cfg.Window}))
		if err := m.fillFront(); err != nil {
			return err
		}
	}
	return nil
}
