package audit

import "fmt"

// A totalOrder is the one sequence of the ordered epochs, as far as anyone has shown it.
type totalOrder struct {
	epochs  []Epoch
	indexes map[entry]uint64
	entries map[uint64]entry
}

// covers reports whether an index belongs to an ordered epoch. The index 0 belongs to none.
func (o *totalOrder) covers(index uint64) (ordered bool) {
	for _, e := range o.epochs {
		if e.FirstIndex <= index {
			ordered = e.Ordered
		}
	}
	return ordered
}

// add records that somebody was shown a message at an index. It fails if that contradicts what anyone else was
// shown in an ordered epoch.
func (o *totalOrder) add(index uint64, e entry) error {
	if elsewhere, known := o.indexes[e]; known && elsewhere != index {
		return fmt.Errorf("two orders: seq %d of member %d has index %d, and elsewhere %d", e.seq, e.attempt.sender, index, elsewhere)
	}
	if !o.covers(index) {
		return nil
	}
	if other, taken := o.entries[index]; taken && other != e {
		return fmt.Errorf("two orders: index %d is seq %d of member %d, and elsewhere seq %d of member %d", index, e.seq, e.attempt.sender, other.seq, other.attempt.sender)
	}
	o.indexes[e], o.entries[index] = index, e
	return nil
}

// checkTotalOrder checks that each message of an ordered epoch has one index. That includes the histories of
// newcomers, of leavers and of lost disks, and all that consumers have read.
func (l *Auditor) checkTotalOrder() error {
	o := &totalOrder{l.longestEpochs(), map[entry]uint64{}, map[uint64]entry{}}
	for _, h := range l.allHistories() {
		for i, e := range h.entries {
			if e.attempt == nil {
				continue
			}
			if err := o.add(uint64(i+1), e); err != nil {
				return fmt.Errorf("%w, at member %d", err, h.member)
			}
		}
	}
	for _, c := range l.consumers {
		if err := o.addConsumer(c); err != nil {
			return fmt.Errorf("%w, at a consumer", err)
		}
	}
	return nil
}

// addConsumer also checks that the consumer got the messages of ordered epochs in the order of their indexes, and
// that a verifying consumer was given no index in a causal epoch.
func (o *totalOrder) addConsumer(c *Consumer) error {
	var last uint64
	for i, index := range c.indexes {
		if err := o.add(index, c.entries[i]); err != nil {
			return err
		}
		switch {
		case o.covers(index) && index <= last:
			return fmt.Errorf("two orders: index %d is read after index %d", index, last)
		case o.covers(index):
			last = index
		case c.bySender && index > 0:
			return fmt.Errorf("falsely proven: index %d is of a causal epoch", index)
		}
	}
	return nil
}
