package core

import "github.com/bcrb-net/bcrb/protocol"

// heldAnswers holds back our answers to repair requests until the READYs in them are on disk, just as our
// log's frames are held back. A peer must never count a READY that a crash could undo.
type heldAnswers struct {
	forNext    []*ReadyQuery // queries that wait for the next write, which has not begun
	forWriting []*ReadyQuery // queries that wait for the write that is under way
	unsynced   bool          // the write under way is not durable yet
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

// Readies returns, for each query, the digest of our READY, or zero if we have sent none. Call it only after q
// has appeared in [Effects.Answered]. It reads the digests of committed slots from the store, which may wait for
// the disk, so a node calls it outside the core's goroutine.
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
