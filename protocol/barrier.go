package protocol

import "slices"

// A barrier lists, in rising order, the log positions of one voter's ACKs for
// slots that are not committed here. There is at most one for each slot in the
// window.
//
// Whoever could read a batch before writing another had the ACKs of n-f members,
// and any quorum of ECHOs for the answer includes a correct one of them, behind
// that ACK in its log. Counting only votes ahead of the barrier therefore makes
// us commit the cause before we vouch for the answer.
type barrier []uint64

// isClear reports whether every slot that the voter ACKed before casting v is
// committed here.
func (m *Machine) isClear(voter int, v vote) bool {
	b := m.members[voter].barrier
	return v.inLog() && (len(b) == 0 || v.position < b[0])
}

// liftBarriers takes the ACKs for a slot that just committed out of all barriers.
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
