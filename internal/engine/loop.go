package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/closing"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

// The loop owns the protocol machine. It never waits for the disk or the network:
// while one write is being synced, the turns that follow gather into the next.
type loop struct {
	// Shared with other goroutines.
	ring      *keys.Keyring
	store     *store.Epoch
	mesh      *streams.Mesh
	faults    faultBook
	flight    *flight
	committed []atomic.Uint64 // by sender, for the streams to read
	outcome   *atomic.Pointer[closing.Outcome]

	mail                 mailbox
	openings             chan<- protocol.Opening
	writes               chan<- *write
	stopSealing, changed task.Signal

	// Its own.
	machine  *protocol.Machine
	closer   *closing.Machine
	sealing  bool       // the sealer has not ended
	tooLate  []*request // that it packed as the epoch began to close
	intakes  []intake   // by member
	repairer *repairer
	opened   map[protocol.Slot]store.Delivery // waiting for the head of the queue
	next     *write                           // being gathered
	writing  *write                           // with the writer, or nil
	lastTrim time.Time
}

// restore fills in the loop's own state from the store.
func (l *loop) restore() (err error) {
	members, self := l.ring.Group().Size(), l.ring.Self()
	l.machine, err = protocol.New(protocol.Config{Members: members, Self: self, Cache: openAtOnce, Load: l.store.Load, Share: l.share})
	if err != nil {
		return err
	}
	if err := l.restoreCloser(); err != nil {
		return err
	}
	l.sealing = !l.machine.Stopped()
	l.intakes, l.opened, l.next = make([]intake, members), map[protocol.Slot]store.Delivery{}, newWrite()
	for member := range l.intakes {
		l.committed[member].Store(l.machine.Progress(member).Committed)
		if member == self {
			continue
		}
		cursor, err := l.store.Cursor(member)
		if err != nil {
			return err
		}
		l.intakes[member].cursor = cursor
		l.mesh.Stored(member, cursor.Position)
	}
	return nil
}

// share is called by the machine as a slot commits.
func (l *loop) share(slot protocol.Slot) (protocol.Share, error) {
	header, err := l.store.Header(slot)
	if err != nil {
		return protocol.Share{}, err
	}
	l.committed[slot.Sender].Store(slot.Number)
	share, err := l.ring.Share(header.Capsule)
	return protocol.Share(share), err
}

func (l *loop) run(ctx context.Context) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	defer l.repairer.timer.Stop()
	// Until the mesh has started, the store may be a stale copy, so no rule may run.
	starting := l.mesh.Started()
	for resting := false; ; {
		var err error
		ticked := false
		select {
		case handle := <-l.inputsIfRoom():
			err = handle(l)
		case handle := <-l.mail.calls.events:
			err = handle(l)
		case <-l.writing.finished():
			l.writing = nil
		case <-ticker.C:
			l.onTick()
			ticked = true
		case <-l.repairer.timer.C:
			l.repairer.due = true
		case <-starting:
			starting = nil
			l.changed.Raise()
		case <-ctx.Done():
			return nil
		}
		if err == nil && starting == nil && !l.finished() {
			err = l.turn()
		}
		if err != nil {
			return err
		}
		if l.finished() {
			ticker.Stop()
			continue
		}
		// With nothing to write or repair, only trimming needs a tick.
		rest := ticked && l.writing == nil && l.next.unwrittenFrames == 0 && len(l.repairer.wants) == 0
		if rest && !resting {
			ticker.Reset(trimEvery)
		} else if resting && !rest {
			ticker.Reset(tick)
		}
		resting = rest
	}
}

func (l *loop) inputsIfRoom() <-chan event {
	if l.next.full() && !l.finished() {
		return nil
	}
	return l.mail.inputs.events
}

func (l *loop) onTick() {
	l.next.overdue = l.next.unwrittenFrames > 0 || len(l.next.Held) > 0
	l.next.horizon = l.horizonIfDue()
	l.repairer.due = true
}

func (l *loop) turn() error {
	if err := l.drain(); err != nil {
		return err
	}
	// Reading lets slots commit, and commits move the window and let more be read.
	for moved := true; moved; {
		if err := l.machine.Settle(); err != nil {
			return err
		}
		moved = l.closer.Settle() // a cut lets paused logs be read on
		for member := range l.intakes {
			count, err := l.read(member)
			if err != nil {
				return err
			}
			moved = moved || count > 0
		}
	}
	for _, opening := range l.machine.Openings() {
		l.openings <- opening // has room for all that the machine hands out
	}
	if l.writing == nil && (l.hasOutput() || l.next.due()) {
		l.flush()
	}
	l.repairer.plan(l.machine, l.intakes, l.ring.Self())
	l.checkFinished()
	return nil
}

func (l *loop) hasOutput() bool { return l.machine.HasOutput() || l.closer.HasOutput() }

// drain handles the events that are already waiting.
func (l *loop) drain() (err error) {
	for i := 0; i < eventsPerTurn && err == nil; i++ {
		select {
		case handle := <-l.inputsIfRoom():
			err = handle(l)
		case handle := <-l.mail.calls.events:
			err = handle(l)
		default:
			return nil
		}
	}
	return err
}

// flush hands the writer all that has changed.
func (l *loop) flush() {
	w, turn, said := l.next, l.machine.Flush(), l.closer.Flush()
	w.Records, w.Frames, w.Statements = append(turn.Records, said.Records...), turn.Frames, said.Statements
	for _, member := range said.Cheats {
		l.faults.record(member, badCoinShare)
	}
	for _, slot := range turn.Equivocated {
		l.faults.record(slot.Sender, protocol.Equivocation)
	}
	for _, slot := range turn.Delivered {
		w.Deliveries = append(w.Deliveries, l.opened[slot])
		delete(l.opened, slot)
		if slot.Sender == l.ring.Self() {
			l.flight.onDelivered(slot.Number)
		}
	}
	l.next, l.writing = newWrite(), w
	l.writes <- w
}

// hold keeps a ciphertext, which goes to disk with the frames that rest on it.
func (l *loop) hold(slot protocol.Slot, c keys.Ciphertext) {
	l.next.Held = append(l.next.Held, l.store.Hold(slot, c))
	l.next.unwrittenBytes += len(c.Data)
}

// covering returns a channel that is closed once all that we have said so far is on
// disk, or nil if it is already.
func (l *loop) covering() <-chan struct{} {
	switch {
	case l.machine.HasOutput():
		return l.next.synced
	case l.writing != nil:
		return l.writing.synced
	}
	return nil
}
