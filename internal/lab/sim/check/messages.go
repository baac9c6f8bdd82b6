package check

import "fmt"

// A Text is the messages of one call to publish. If an epoch ends without delivering the text's batch, the text
// is sealed again as a new batch.
type Text struct {
	Author   int
	Messages int // zero for garbage

	promised uint64 // the first seq, as a correct author told its user
	carrier  *Batch // the batch in which it was delivered
}

// A Batch is a text as sealed for one slot.
type Batch struct {
	*Text
	Epoch *Epoch
	Slot  uint64

	name     int
	causes   int // how many batches anyone could read when it was sealed
	rank     int // its position, from 1, in the order in which batches became readable; zero until then
	shares   Set
	holders  Set
	firstSeq uint64 // zero until it is delivered

	// These are checked only in an ordered epoch.
	committers Set
	readBefore int    // how many batches anyone could read when a correct member first committed it
	index      uint64 // of its first message, once it is delivered
}

func (b *Batch) String() string {
	return fmt.Sprintf("m%d (%d/%d of %v)", b.name, b.Author, b.Slot, b.Epoch)
}

// Sealed notes a new batch. Every batch that anyone can read by now counts as a cause of the new one.
func (c *Checker) Sealed(t *Text, e *Epoch, slot uint64) *Batch {
	b := &Batch{Text: t, Epoch: e, Slot: slot, name: len(c.batches) + 1, causes: len(c.known)}
	c.batches = append(c.batches, b)
	return b
}

// Accepted notes that a correct member has told its user the seqs of a text.
func (c *Checker) Accepted(t *Text, firstSeq uint64) {
	t.promised = firstSeq
	c.states[t.Author].accepted = append(c.states[t.Author].accepted, t)
}

// Shared notes that a correct member has sent its decryption share of b. It reports whether this is the share
// that lets the coalition read b, together with the coalition's own shares.
func (c *Checker) Shared(person int, b *Batch) bool {
	b.shares |= Only(person)
	c.checkUnread(b)
	if b.rank != 0 || (b.shares|c.cfg.Faulty&b.Epoch.Members).Len() < b.Epoch.Threshold {
		return false
	}
	c.learn(b)
	c.checkCounts(b)
	return true
}

func (c *Checker) learn(b *Batch) {
	if b.rank == 0 {
		c.known = append(c.known, b)
		b.rank = len(c.known)
	}
}

func (c *Checker) checkCounts(known *Batch) {
	if known.Epoch.successor != nil && known.firstSeq == 0 {
		c.Fail(NothingLost, "%v can be read, but its epoch has ended without it", known)
	}
}

// Delivered notes that a correct member found b in a sender's slot, and delivered that many messages of it.
// It delivers no messages of a batch that it takes for garbage.
func (c *Checker) Delivered(person, sender int, slot uint64, b *Batch, messages int) {
	a := &c.states[person]
	seq := a.seqs[b.Author] + 1
	if b.firstSeq == 0 {
		c.admit(person, b, seq)
	}
	switch {
	case b.Epoch != a.epoch || a.finished:
		c.Fail(Order, "%d delivered %v outside that epoch", person, b)
	case sender != b.Author || slot != b.Slot:
		c.Fail(Integrity, "%d delivered %v in %d/%d, for which it was not sealed", person, b, sender, slot)
	case slot != a.slots[sender]+1:
		c.Fail(Integrity, "%d delivered %v when number %d was next", person, b, a.slots[sender]+1)
	case messages != b.Messages:
		c.Fail(Integrity, "%d showed %d messages of %v, which holds %d", person, messages, b, b.Messages)
	case seq != b.firstSeq:
		c.Fail(OneEnd, "%d delivered %v at seq %d, and another at %d", person, b, seq, b.firstSeq)
	}
	if b.Epoch.Ordered {
		c.checkPlace(person, b)
	}
	for ; !c.cfg.Unordered && a.caughtUp < b.causes; a.caughtUp++ {
		if cause := c.known[a.caughtUp]; cause.Epoch.Number >= a.since && !cause.holders.Has(person) {
			c.Fail(Order, "%d delivered %v before %v, which could be read when that was sealed", person, b, cause)
		}
	}
	a.slots[sender]++
	a.seqs[sender] += uint64(messages)
	b.holders |= Only(person)
	c.learn(b)
}

// admit checks the first delivery of b at any member.
func (c *Checker) admit(person int, b *Batch, seq uint64) {
	switch {
	case b.Epoch.successor != nil:
		c.Fail(OneEnd, "%d delivered %v, without which another has ended that epoch", person, b)
	case !b.Epoch.Members.Has(b.Author):
		c.Fail(ShutOut, "%d delivered %v, whose author is no member", person, b)
	case b.carrier != nil:
		c.Fail(NothingLost, "%d delivered %v, which repeats %v", person, b, b.carrier)
	case !c.cfg.Faulty.Has(b.Author) && seq != b.promised:
		c.Fail(NothingLost, "%d delivered %v at seq %d, but it was accepted for %d", person, b, seq, b.promised)
	}
	for _, other := range b.Epoch.counted {
		if other.Author == b.Author && other.Slot == b.Slot {
			c.Fail(Agreement, "%d delivered %v where another delivered %v", person, b, other)
		}
	}
	b.firstSeq, b.carrier, b.Epoch.counted = seq, b, append(b.Epoch.counted, b)
}

// Copied notes that a newcomer put b just before all the history that it has. b is nil if no such batch
// exists.
func (c *Checker) Copied(person int, b *Batch, firstSeq, index uint64, unproven bool) {
	a := &c.states[person]
	c.hasUnproven = c.hasUnproven || unproven
	if b == nil || b.firstSeq != firstSeq || b.holders.Has(person) || index+uint64(b.Messages) != a.uncopied+1 {
		c.Fail(History, "%d copied %v to seq %d and index %d, where it does not belong", person, b, firstSeq, index)
		return
	}
	if b.Epoch.Ordered && (index != b.index || unproven) {
		c.Fail(OneOrder, "%d copied %v to index %d (unproven: %v), and the members have it at %d", person, b, index, unproven, b.index)
	}
	a.uncopied, b.holders = index-1, b.holders|Only(person)
	for _, other := range c.batches {
		if other.firstSeq == 0 || other.Messages == 0 || other.Epoch.Number >= a.since || other.holders.Has(person) {
			continue
		}
		if other.Epoch.Number > b.Epoch.Number || b.rank <= other.causes && !c.hasUnproven {
			c.Fail(Order, "%d copied %v to a place before %v, which must precede it", person, other, b)
		}
	}
}

// CopyEnded notes that a newcomer has stopped copying. Nothing is pruned, so it must have the whole history.
func (c *Checker) CopyEnded(person int) {
	if left := c.states[person].uncopied; left > 0 {
		c.Fail(History, "%d stopped copying with %d messages left", person, left)
	}
}
