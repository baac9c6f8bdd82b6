package audit

import (
	"cmp"
	"fmt"
	"slices"
)

// Totals counts the messages of a run.
type Totals struct {
	Accepted  uint64 // their publisher was told a seq
	Unknown   uint64 // their publisher was told nothing
	Delivered uint64 // at each member that stayed
}

func (t Totals) String() string {
	return fmt.Sprintf("%d messages accepted, %d of unknown outcome, %d delivered by every member", t.Accepted, t.Unknown, t.Delivered)
}

// Check returns the first broken promise of a finished run. Publishing must have ended, and every member must
// have shown all that it will deliver.
func (l *Auditor) Check() (t Totals, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.broken != nil {
		return t, l.broken
	}
	firsts, err := l.number()
	if err != nil {
		return t, err
	}
	last, err := l.highestSeqs(firsts)
	if err != nil {
		return t, err
	}
	if err := l.resolveAnswers(firsts); err != nil {
		return t, err
	}
	for _, seq := range last {
		t.Delivered += seq
	}
	for _, a := range l.attempts {
		if a.first > 0 {
			t.Accepted += a.count
		} else if !a.refused {
			t.Unknown += a.count
		}
	}
	for _, h := range l.allHistories() {
		unread, err := checkOrder(h.entries, len(last))
		if err == nil && h.ended && unread == 0 {
			err = checkCauses(h.entries, len(last))
		}
		if err != nil {
			return t, fmt.Errorf("%w, at member %d", err, h.member)
		}
		// No seq appears twice or is above its sender's last seq. So if the count is right, the history has
		// every message.
		if !h.ended && uint64(len(h.entries)) != t.Delivered {
			return t, fmt.Errorf("lost: member %d has %d of the %d messages that were accepted or shown", h.member, len(h.entries), t.Delivered)
		}
	}
	for _, c := range l.consumers {
		if err := c.check(firsts); err != nil {
			return t, fmt.Errorf("%w, at a consumer", err)
		}
	}
	if err := l.checkLastSeqs(firsts); err != nil {
		return t, err
	}
	if err := l.checkEpochs(); err != nil {
		return t, err
	}
	return t, l.checkTotalOrder()
}

func (l *Auditor) allHistories() []*history { return slices.Concat(l.erased, l.histories) }

// number returns the first seq of every attempt that was shown, or that must be delivered.
func (l *Auditor) number() (map[*Attempt]uint64, error) {
	firsts := map[*Attempt]uint64{}
	for _, a := range l.attempts {
		if a.first > 0 && !a.mayBeLost {
			firsts[a] = a.first
		}
	}
	for _, h := range l.allHistories() {
		for i, e := range h.entries {
			if e.attempt == nil {
				continue
			}
			if e.attempt.refused {
				return nil, fmt.Errorf("refused: member %d shows at index %d what was said not to be sent", h.member, i+1)
			}
			if first := cmp.Or(e.attempt.first, firsts[e.attempt]); first > 0 && first+e.part != e.seq {
				return nil, fmt.Errorf("renumbered: member %d shows at index %d as seq %d what is also seq %d", h.member, i+1, e.seq, first+e.part)
			}
			firsts[e.attempt] = e.seq - e.part
		}
	}
	return firsts, nil
}

// highestSeqs returns each sender's last seq, and checks that none was used twice.
func (l *Auditor) highestSeqs(firsts map[*Attempt]uint64) ([]uint64, error) {
	type place struct {
		sender int
		seq    uint64
	}
	taken, last := map[place]bool{}, make([]uint64, len(l.known))
	for a, first := range firsts {
		for part := range a.count {
			p := place{a.sender, first + part}
			if taken[p] {
				return nil, fmt.Errorf("reused: member %d has two messages with seq %d", p.sender, p.seq)
			}
			taken[p], last[p.sender] = true, max(last[p.sender], p.seq)
		}
	}
	return last, nil
}

// checkOrder fails if a history has a message before one of its causes. A message's causes are its sender's
// earlier messages, and all messages that had been shown anywhere before it was published. checkOrder also
// counts the entries that were pruned before anyone read them.
func checkOrder(history []entry, members int) (unread uint64, err error) {
	own, causes := make([]uint64, members), make([]uint64, members)
	for i, e := range history {
		if e.attempt == nil {
			unread++
			continue
		}
		sender := e.attempt.sender
		if e.seq <= own[sender] {
			return 0, fmt.Errorf("repeated or out of order: index %d is seq %d of member %d, after its seq %d", i+1, e.seq, sender, own[sender])
		}
		if e.seq <= causes[sender] {
			return 0, fmt.Errorf("effect before cause: index %d, seq %d of member %d, comes too late", i+1, e.seq, sender)
		}
		own[sender] = e.seq
		for other, seq := range e.attempt.after {
			causes[other] = max(causes[other], seq)
		}
	}
	return unread, nil
}
