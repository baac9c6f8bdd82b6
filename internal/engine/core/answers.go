package core

import "github.com/bcrb-net/bcrb/protocol"

// heldAnswers are the answers to repair that wait for the disk like any frame does. A peer
// must never count a READY that a crash could undo.
type heldAnswers struct {
	forNext    []*ReadyQuery // for the write that is being gathered
	forWriting []*ReadyQuery // for the write that is under way
	unsynced   bool          // that write is not durable yet
}

func (c *Core) onReadyQuery(q *ReadyQuery) {
	q.readies, q.committed = make([]protocol.Digest, len(q.Queries)), make([]bool, len(q.Queries))
	for i, query := range q.Queries {
		q.readies[i], _ = c.machine.Readied(query.Slot)
		q.committed[i] = c.isCommitted(query.Slot)
	}
	switch {
	case c.machine.HasOutput():
		c.answers.forNext = append(c.answers.forNext, q)
	case c.answers.unsynced:
		c.answers.forWriting = append(c.answers.forWriting, q)
	default:
		c.out.Answered = append(c.out.Answered, q)
	}
}

func (c *Core) onSynced() {
	c.out.Answered = append(c.out.Answered, c.answers.forWriting...)
	c.answers.forWriting, c.answers.unsynced = nil, false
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
