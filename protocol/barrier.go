package protocol

import "slices"

// A barrier enforces causal order on one voter's votes. It lists the positions, in that voter's log, of its
// ACKs for slots that we have not committed yet. The positions rise, and there is at most one for each slot
// in the window. A vote is "clear" if it comes before all of those positions.
//
// Here is why that gives causal order. Suppose that a member read batch A and then wrote batch B. To read A, it
// needed the ACKs of n-f members. Any quorum of ECHOs for B overlaps those n-f members in at least one correct
// member. In that member's log, the ACK for A comes before the ECHO for B, so the ECHO is not clear until we have
// committed A. We send READY only on clear votes, so we commit A before we send READY for B.
type barrier []uint64

// isClear reports whether we have committed every slot that the voter had ACKed before it cast v.
func (m *Machine) isClear(voter int, v vote) bool {
	b := m.members[voter].barrier
	return v.inLog() && (len(b) == 0 || v.position < b[0])
}

// raiseBarrier makes a voter's ACK for an uncommitted slot block that voter's later votes.
//
// An ordered epoch has no barrier (rule O1). Its blocks give causal order by themselves, and a barrier could
// stall its end: an ACK for a void slot would block votes that we need before we can learn that the slot is void.
func (m *Machine) raiseBarrier(a ack) {
	if !m.cfg.Ordered {
		m.members[a.voter].barrier = append(m.members[a.voter].barrier, a.position)
	}
}

// liftBarriers removes the ACKs for t's slot from all barriers, because the slot has just committed or has
// become void.
func (m *Machine) liftBarriers(t *tally) {
	for _, a := range t.acks {
		b := &m.members[a.voter].barrier
		if i, found := slices.BinarySearch(*b, a.position); found {
			*b = slices.Delete(*b, i, i+1)
			m.barrierMoved = m.barrierMoved || i == 0
		}
	}
}

func (m *Machine) recountIfBarrierMoved() {
	if !m.barrierMoved {
		return
	}
	m.barrierMoved = false
	for t := range m.openTallies {
		if !t.readies[m.cfg.Self].cast() {
			m.revisit(t)
		}
	}
}
