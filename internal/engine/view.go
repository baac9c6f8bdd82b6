package engine

import (
	"context"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/fair"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// A View is the group as a running engine sees it.
type View struct {
	Starting     bool // too few members have shaken hands
	BlockedVotes int
	Members      []MemberView
	Unheard      []int // whose STOP is awaited, if the epoch is closing
}

// A MemberView has only HeldBack for ourselves.
type MemberView struct {
	streams.LinkState
	Lag       uint64 // batches committed here that it has not ACKed
	Ahead     uint64 // frames that it says it has sent, and we have not read
	HeldBytes int64  // history over retain that is kept because it lacks the oldest
	HeldBack  fair.Reason
}

// View fails once the engine has stopped.
func (e *Engine) View() (View, error) {
	var oldest protocol.Slot
	var mustPass uint64 // how much of our log all must have before that batch goes
	excess := e.store.Excess()
	if excess > 0 {
		var err error
		if oldest, mustPass, err = e.store.NextToPrune(); err != nil {
			return View{}, err
		}
	}
	floor, _, _ := e.store.LogBounds()
	v := View{Members: make([]MemberView, e.members)}
	err := e.mail.calls.ask(context.Background(), func(l *loop) {
		v.BlockedVotes = l.machine.Stats().BlockedVotes
		v.Unheard = l.closer.Awaited()
		for member := range v.Members {
			heldBack := l.shares.HeldBack(time.Now(), member)
			if member == l.ring.Self() {
				v.Members[member].HeldBack = heldBack
				continue
			}
			m := l.viewOf(member)
			m.HeldBack = heldBack
			if l.machine.Acked(member, oldest.Sender) < oldest.Number || max(m.Passed, floor) < mustPass {
				m.HeldBytes = excess
			}
			v.Members[member] = m
		}
	})
	if err != nil {
		return View{}, err
	}
	v.Starting = !e.Current()
	return v, nil
}

func (l *loop) viewOf(member int) MemberView {
	m := MemberView{LinkState: l.mesh.Link(member)}
	m.Ahead = m.End - min(l.machine.Progress(member).Position, m.End)
	for sender := range l.intakes {
		committed := l.machine.Progress(sender).Committed
		m.Lag += committed - min(l.machine.Acked(member, sender), committed)
	}
	return m
}
