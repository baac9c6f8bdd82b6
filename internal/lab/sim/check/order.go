package check

import "slices"

// The promises that docs/order.md adds for an ordered epoch.
const (
	OneOrder Promise = "one order" // a message has the same index at every correct member
	Blind    Promise = "blind"     // a batch's place is fixed before anyone can read it
	NoCensor Promise = "no censor" // a block holds every batch that all correct proposers had committed
)

// Committed notes that a correct member has sent an ACK or a SHARE for b. A faulty sender may leave a batch
// unfinished for as long as it likes. So in an ordered epoch, b must follow everything that could be read before its
// first commit.
func (c *Checker) Committed(person int, b *Batch) {
	if b.committers == 0 {
		b.readBefore = len(c.known)
	}
	b.committers |= Only(person)
}

// checkPlace checks where a correct member has put a batch of an ordered epoch.
func (c *Checker) checkPlace(person int, b *Batch) {
	a := &c.states[person]
	if place := a.slots.sum(); place < uint64(len(b.Epoch.counted)) && b.Epoch.counted[place] != b {
		c.Fail(OneOrder, "%d delivered %v where another delivered %v", person, b, b.Epoch.counted[place])
	}
	for _, read := range c.known[:b.readBefore] {
		if read.Epoch == b.Epoch && read != b && !read.holders.Has(person) {
			c.Fail(Blind, "%d delivered %v before %v, which could be read before that was first committed", person, b, read)
		}
	}
	b.index = a.seqs.sum() + 1
}

// checkUnread checks that an ordered epoch has not ended without a batch for which a correct member gave its share.
func (c *Checker) checkUnread(b *Batch) {
	if b.Epoch.Ordered && b.Epoch.successor != nil && b.shares != 0 && b.firstSeq == 0 {
		c.Fail(Blind, "%v gave their shares of %v, which has no place in its epoch", b.shares, b)
	}
}

// Proposed notes that a correct member has said PROPOSE in a block.
func (c *Checker) Proposed(person int, e *Epoch, block uint64) {
	if e.owed == nil {
		e.owed = map[uint64][]*Batch{}
	}
	owed, known := e.owed[block]
	if !known {
		owed = slices.Clone(c.batches)
	}
	e.owed[block] = slices.DeleteFunc(owed, func(b *Batch) bool { return b.Epoch != e || !b.committers.Has(person) })
}

// Left notes that a correct member has left a block. It must have given its share of every batch that each correct
// member had committed before proposing in that block.
func (c *Checker) Left(person int, e *Epoch, block uint64) {
	for _, b := range e.owed[block] {
		if !b.shares.Has(person) {
			c.Fail(NoCensor, "%d left block %d without %v, which every correct member that proposed had committed", person, block, b)
		}
	}
}

func (s *Seqs) sum() (total uint64) {
	for _, number := range s {
		total += number
	}
	return total
}
