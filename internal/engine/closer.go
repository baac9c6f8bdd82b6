package engine

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/epoch/closing"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

const badCoinShare protocol.Fault = "bad share of a coin"

// Hold tells of a mandate that is on disk, and so begins to close the epoch.
func (e *Engine) Hold(ctx context.Context, successor keys.GroupID) error {
	return e.mail.calls.post(ctx, func(l *loop) error {
		l.closer.Hold(successor)
		l.heedStop()
		return nil
	})
}

// Outcome is nil until the epoch is finished here, and that is on disk. From then on the
// engine writes nothing, and only serves what it has said.
func (e *Engine) Outcome() *closing.Outcome { return e.outcome.Load() }

// Current reports whether enough members have shaken hands to show that the store is no
// stale copy.
func (e *Engine) Current() bool {
	select {
	case <-e.mesh.Started():
		return true
	default:
		return false
	}
}

func (l *loop) restoreCloser() (err error) {
	said, _ := l.store.Statements()
	l.closer, err = closing.New(closing.Config{
		Members: l.ring.Group().Size(), Self: l.ring.Self(), Broadcast: l.machine, Said: said, Load: l.store.Load,
		Coin: func(subject, round uint8) closing.Tosser { return l.ring.Coin(subject, round) },
	})
	return err
}

// heedStop ends the sealer, and begins to listen to the others' statements.
func (l *loop) heedStop() {
	if l.machine.Stopped() {
		l.stopSealing.Raise()
		l.mesh.FollowStatements()
	}
}

// checkFinished waits for the sealer, which may have requests to put back for the next epoch.
func (l *loop) checkFinished() {
	if l.sealing || l.writing != nil || l.hasOutput() || !l.machine.Finished() {
		return
	}
	if slices.ContainsFunc(l.intakes, func(in intake) bool { return in.spooling != nil }) {
		return
	}
	l.outcome.Store(l.closer.Outcome())
	for member := range l.intakes {
		l.intakes[member].passOver()
	}
	l.changed.Raise()
}

func (l *loop) finished() bool { return l.outcome.Load() != nil }

// statements is the closing as its streams see it. It runs on their goroutines.
type statements struct {
	store *store.Epoch
	mail  mailbox
	marks []atomic.Pointer[streams.Mark] // by member
}

func newStatements(s *store.Epoch, mail mailbox, members int) (*statements, error) {
	b := &statements{store: s, mail: mail, marks: make([]atomic.Pointer[streams.Mark], members)}
	for member := range b.marks {
		mark, err := s.Mark(member)
		if err != nil {
			return nil, err
		}
		b.marks[member].Store(&mark)
	}
	return b, nil
}

func (b *statements) Said() ([][]byte, <-chan struct{}) { return b.store.Statements() }
func (b *statements) HeardMark(member int) streams.Mark { return *b.marks[member].Load() }

func (b *statements) Hear(ctx context.Context, member int, encoded [][]byte, mark streams.Mark) error {
	heard := make([]closing.Statement, len(encoded))
	for i, data := range encoded {
		var err error
		if heard[i], err = closing.Decode(data, len(b.marks)); err != nil {
			return fmt.Errorf("%w: a statement", wire.ErrMalformed)
		}
	}
	b.marks[member].Store(&mark)
	return b.mail.inputs.ask(ctx, func(l *loop) {
		if l.finished() {
			return
		}
		for _, s := range heard {
			l.closer.Hear(member, s)
		}
		l.next.Marks[member] = mark // stored with whatever we say on the strength of them
	})
}
