package audit

import (
	"fmt"
	"slices"
)

// An Epoch is one list of members, as some member reports it.
type Epoch struct {
	FirstIndex uint64
	Members    []int
	Ordered    bool // it has a total order
}

// A lastSeq records a call of Auditor.LastSeq. Among the attempts made until then, the sender's delivered
// messages must end at seq.
type lastSeq struct {
	sender, attempts int
	seq              uint64
}

// Join adds a member, and returns its number. The member must show the whole history, in causal order. The
// auditor demands that order even of copied batches that are unproven. Those can be out of order only if a
// member lies about its history, and the auditor assumes that none does.
func (l *Auditor) Join() (member int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	member = len(l.histories)
	l.known, l.histories = append(l.known, 0), append(l.histories, &history{member: member})
	return member
}

// Leave records that a member will publish and show no more. Its last accepted messages may be lost, unless
// some member shows them.
func (l *Auditor) Leave(member int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leave(member)
}

func (l *Auditor) leave(member int) {
	l.histories[member].ended = true
	for _, a := range l.attempts {
		a.mayBeLost = a.mayBeLost || a.sender == member
	}
}

// LoseDisk is like [Auditor.Leave], but the member then starts a new history, with new indexes.
func (l *Auditor) LoseDisk(member int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.leave(member)
	l.erased = append(l.erased, l.histories[member])
	l.histories[member] = &history{member: member}
}

// LastSeq records what a member that has left or rejoined was told: of all that it has published so far, the
// group delivers the messages up to seq, and no more.
func (l *Auditor) LastSeq(member int, seq uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastSeqs = append(l.lastSeqs, lastSeq{member, len(l.attempts), seq})
}

// Epochs records the epochs that a member lists, oldest first. The member must have shown all messages before
// the last of those epochs.
func (l *Auditor) Epochs(member int, epochs []Epoch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.histories[member].epochs = epochs
}

func (l *Auditor) checkLastSeqs(firsts map[*Attempt]uint64) error {
	for _, told := range l.lastSeqs {
		var last uint64
		for _, a := range l.attempts[:told.attempts] {
			if a.sender == told.sender && firsts[a] > 0 {
				last = max(last, firsts[a]+a.count-1)
			}
		}
		if last != told.seq {
			return fmt.Errorf("misled: member %d was told that its messages end at seq %d, and they end at %d", told.sender, told.seq, last)
		}
	}
	return nil
}

// checkCauses checks that no message in a history lacks one of its causes. It is for the history of a member
// that left or lost its disk. Such a history may be shorter than the others, so comparing lengths would not
// reveal a missing message.
func checkCauses(entries []entry, members int) error {
	seqs := make([]uint64, members)
	for i, e := range entries {
		if e.seq != seqs[e.attempt.sender]+1 {
			return fmt.Errorf("lost: index %d is seq %d of member %d, after its seq %d", i+1, e.seq, e.attempt.sender, seqs[e.attempt.sender])
		}
		for sender, seq := range e.attempt.after {
			if seqs[sender] < seq {
				return fmt.Errorf("effect before cause: index %d comes without seq %d of member %d", i+1, seq, sender)
			}
		}
		seqs[e.attempt.sender] = e.seq
	}
	return nil
}

// longestEpochs returns the longest list of epochs that any member gave.
func (l *Auditor) longestEpochs() (epochs []Epoch) {
	for _, h := range l.allHistories() {
		if len(h.epochs) > len(epochs) {
			epochs = h.epochs
		}
	}
	return epochs
}

// checkEpochs checks every history against the longest list of epochs. Every other list must be a prefix of that
// one. This also covers a member that died without giving its own list.
func (l *Auditor) checkEpochs() error {
	epochs, found := l.longestEpochs(), map[messageRef]int{}
	for _, h := range l.allHistories() {
		if err := h.checkEpochs(epochs, found); err != nil {
			return fmt.Errorf("%w, at member %d", err, h.member)
		}
	}
	return nil
}

// checkEpochs checks one history against the epochs. It records in found the epoch of each message, which
// must be the same in all histories.
func (h *history) checkEpochs(epochs []Epoch, found map[messageRef]int) error {
	for number, e := range h.epochs {
		if e.FirstIndex != epochs[number].FirstIndex || e.Ordered != epochs[number].Ordered || !slices.Equal(e.Members, epochs[number].Members) {
			return fmt.Errorf("two ends: epoch %d is %v, and elsewhere %v", number, e, epochs[number])
		}
		if uint64(len(h.entries))+1 < e.FirstIndex {
			return fmt.Errorf("lost: epoch %d begins at index %d, and only %d were shown", number, e.FirstIndex, len(h.entries))
		}
	}
	if len(epochs) == 0 {
		return nil
	}
	number, last := 0, -1 // the last epoch that lists the history's member
	for i, e := range epochs {
		if slices.Contains(e.Members, h.member) {
			last = i
		}
	}
	for i, e := range h.entries {
		for number+1 < len(epochs) && epochs[number+1].FirstIndex <= uint64(i+1) {
			number++
		}
		elsewhere, seen := found[e.messageRef]
		switch {
		case e.attempt == nil:
			continue
		case number > last:
			return fmt.Errorf("not shut out: index %d is of epoch %d, after the member had left", i+1, number)
		case !slices.Contains(epochs[number].Members, e.attempt.sender):
			return fmt.Errorf("not shut out: index %d is from member %d, which is not in epoch %d", i+1, e.attempt.sender, number)
		case seen && elsewhere != number:
			return fmt.Errorf("two ends: index %d is in epoch %d, and elsewhere that message is in %d", i+1, number, elsewhere)
		}
		found[e.messageRef] = number
	}
	return nil
}
