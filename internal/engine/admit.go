package engine

import (
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/fair"
	"github.com/bcrb-net/bcrb/protocol"
)

// restoreShares counts anew what is under way, since a run keeps no accounts for the next.
func (l *loop) restoreShares(memberRate int64) error {
	committed, now := make([]uint64, len(l.intakes)), time.Now()
	for sender := range committed {
		committed[sender] = l.machine.Progress(sender).Committed
		l.machine.LimitEchoes(sender, committed[sender])
	}
	l.shares, l.admitting = fair.New(committed, memberRate), time.NewTimer(0)
	for sender, last := range committed {
		for ahead := range uint64(protocol.Window) {
			slot := protocol.Slot{Sender: sender, Number: last + 1 + ahead}
			size, err := l.store.Size(slot)
			if err != nil {
				return err
			}
			l.shares.Took(now, slot, size)
		}
	}
	return nil
}

// admit lets the machine send the ECHOs that are due, and reports whether there may be any.
func (l *loop) admit() (moved bool) {
	if again := l.shares.Admit(time.Now()); !again.IsZero() {
		l.admitting.Reset(time.Until(again))
	}
	for sender := range l.intakes {
		if in, last := &l.intakes[sender], l.shares.Admitted(sender); last != in.admitted {
			l.machine.LimitEchoes(sender, last)
			in.admitted, moved = last, true
		}
	}
	return moved
}

func (l *loop) blame(member int, fault protocol.Fault) {
	l.faults.record(member, fault)
	if fault == protocol.Equivocation {
		l.shares.Equivocated(member)
	}
}
