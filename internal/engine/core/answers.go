package core

import "github.com/bcrb-net/bcrb/protocol"

// heldAnswers are the answers to repair that wait for the disk like any frame does. A peer
// must never count a READY that a crash could undo.
type heldAnswers struct {
	forNext    []*ReadyQuery // for the write that is being gathered
	forWriting []*ReadyQuery // for the write that is under way
	unsynced   bool          // that write is not durable yet
}

func (h *heldAnswers) onQuery(q *ReadyQuery, machine *protocol.Machine, out *Effects) {
	q.readies, q.committed = make([]protocol.Digest, len(q.Queries)), make([]bool, len(q.Queries))
	for i, query := range q.Queries {
		q.readies[i], _ = machine.Readied(query.Slot)
		q.committed[i] = isCommitted(machine, query.Slot)
	}
	switch {
	case machine.HasOutput():
		h.forNext = append(h.forNext, q)
	case h.unsynced:
		h.forWriting = append(h.forWriting, q)
	default:
		out.Answered = append(out.Answered, q)
	}
}

func (h *heldAnswers) onWrite() { *h = heldAnswers{forWriting: h.forNext, unsynced: true} }

func (h *heldAnswers) onSynced(out *Effects) {
	out.Answered = append(out.Answered, h.forWriting...)
	h.forWriting, h.unsynced = nil, false
}

// Readies returns the digest of our READY, or zero, for each query that has been answered.
// It reads those of committed slots from the store, so a node calls it off the core's goroutine.
func (q *ReadyQuery) Readies(s Store) ([]protocol.Digest, error) {
	for i, query := range q.Queries {
		if q.committed[i] {
			header, err := s.Header(query.Slot)
			if err != nil {
				return nil, err
			}
			q.readies[i] = header.Digest
		}
	}
	return q.readies, nil
}
