package judge

import "fmt"

// A Text is a run of one person's messages. It is sealed again if its batch is void.
type Text struct {
	Author   int
	Messages int // zero for garbage

	promised uint64 // the first seq, as a correct author told its user
	carrier  *Batch // in which it was delivered
}

// A Batch is a text as sealed for one slot.
type Batch struct {
	*Text
	Epoch *Epoch
	Slot  uint64

	name     int
	causes   int // how many batches were known when it was sealed
	rank     int // among those known, from 1; zero until then
	shares   Set
	holders  Set
	firstSeq uint64 // zero until it is delivered
}

func (b *Batch) String() string {
	return fmt.Sprintf("m%d (%d/%d of %v)", b.name, b.Author, b.Slot, b.Epoch)
}

// Sealed notes a new batch. All that anyone can read by now is a cause of it.
func (j *Judge) Sealed(t *Text, e *Epoch, slot uint64) *Batch {
	b := &Batch{Text: t, Epoch: e, Slot: slot, name: len(j.batches) + 1, causes: len(j.known)}
	j.batches = append(j.batches, b)
	return b
}

// Accepted notes that a correct member has told its user the seqs of a text.
func (j *Judge) Accepted(t *Text, firstSeq uint64) {
	t.promised = firstSeq
	j.accounts[t.Author].accepted = append(j.accounts[t.Author].accepted, t)
}

// Shared notes that a correct member's share of b left that member. It reports whether
// this is the share with which the coalition, adding its own, can read b.
func (j *Judge) Shared(person int, b *Batch) bool {
	b.shares |= Only(person)
	if b.rank != 0 || (b.shares|j.faulty&b.Epoch.Members).Len() < b.Epoch.quorum() {
		return false
	}
	j.learn(b)
	j.checkCounts(b)
	return true
}

func (j *Judge) learn(b *Batch) {
	if b.rank == 0 {
		j.known = append(j.known, b)
		b.rank = len(j.known)
	}
}

func (j *Judge) checkCounts(known *Batch) {
	if known.Epoch.successor != nil && known.firstSeq == 0 {
		j.Fail(NothingLost, "%v can be read, but its epoch has ended without it", known)
	}
}

// Delivered notes that a correct member showed b, or skipped it as garbage.
func (j *Judge) Delivered(person int, b *Batch) {
	a := &j.accounts[person]
	seq := a.seqs[b.Author] + 1
	if b.firstSeq == 0 {
		j.admit(person, b, seq)
	}
	switch {
	case b.Epoch != a.epoch || a.finished:
		j.Fail(Order, "%d delivered %v outside that epoch", person, b)
	case b.holders.Has(person):
		j.Fail(NothingLost, "%d delivered %v twice", person, b)
	case seq != b.firstSeq:
		j.Fail(OneEnd, "%d delivered %v at seq %d, and another at %d", person, b, seq, b.firstSeq)
	}
	for ; a.caughtUp < b.causes; a.caughtUp++ {
		if cause := j.known[a.caughtUp]; cause.Epoch.Number >= a.since && !cause.holders.Has(person) {
			j.Fail(Order, "%d delivered %v before %v, which could be read when that was sealed", person, b, cause)
		}
	}
	a.seqs[b.Author] += uint64(b.Messages)
	b.holders |= Only(person)
	j.learn(b)
}

// admit judges the first delivery of b anywhere.
func (j *Judge) admit(person int, b *Batch, seq uint64) {
	switch {
	case b.Epoch.successor != nil:
		j.Fail(OneEnd, "%d delivered %v, without which another has ended that epoch", person, b)
	case !b.Epoch.Members.Has(b.Author):
		j.Fail(ShutOut, "%d delivered %v, whose author is no member", person, b)
	case b.carrier != nil:
		j.Fail(NothingLost, "%d delivered %v, which repeats %v", person, b, b.carrier)
	case !j.faulty.Has(b.Author) && seq != b.promised:
		j.Fail(NothingLost, "%d delivered %v at seq %d, but it was accepted for %d", person, b, seq, b.promised)
	}
	for _, other := range b.Epoch.counted {
		if other.Author == b.Author && other.Slot == b.Slot {
			j.Fail(OneEnd, "%d delivered %v where another delivered %v", person, b, other)
		}
	}
	b.firstSeq, b.carrier, b.Epoch.counted = seq, b, append(b.Epoch.counted, b)
}

// Copied notes that a newcomer put b, which is nil if no such batch exists, just below
// all that it has.
func (j *Judge) Copied(person int, b *Batch, firstSeq, index uint64, unproven bool) {
	a := &j.accounts[person]
	j.bent = j.bent || unproven
	if b == nil || b.firstSeq != firstSeq || b.holders.Has(person) || index+uint64(b.Messages) != a.uncopied+1 {
		j.Fail(History, "%d copied %v to seq %d and index %d, where it does not belong", person, b, firstSeq, index)
		return
	}
	a.uncopied, b.holders = index-1, b.holders|Only(person)
	for _, other := range j.batches {
		if other.firstSeq == 0 || other.Messages == 0 || other.Epoch.Number >= a.since || other.holders.Has(person) {
			continue
		}
		if other.Epoch.Number > b.Epoch.Number || b.rank <= other.causes && !j.bent {
			j.Fail(Order, "%d copied %v to a place before %v, which must precede it", person, other, b)
		}
	}
}

// CopyEnded notes that a newcomer copies no more. Nobody prunes, so it must have all.
func (j *Judge) CopyEnded(person int) {
	if left := j.accounts[person].uncopied; left > 0 {
		j.Fail(History, "%d stopped copying with %d messages left", person, left)
	}
}
