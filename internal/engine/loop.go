package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine/fair"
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
	sieve     *sieve
	committed []atomic.Uint64 // by sender, for the streams to read
	outcome   *atomic.Pointer[closing.Outcome]

	mail                 mailbox
	openings             chan<- protocol.Opening
	sharing              chan<- earlyShare
	writes               chan<- *write
	spools               chan<- spooling
	stopSealing, changed task.Signal

	// Its own.
	machine   *protocol.Machine
	closer    *closing.Machine
	sealing   bool       // the sealer has not ended
	tooLate   []*request // that it packed as the epoch began to close
	intakes   []intake   // by member
	repairer  *repairer
	shares    *fair.Shares
	admitting *time.Timer // for the next ECHO that the shares hold back
	gatherer  gatherer
	gathering *time.Timer // for a write that it puts off
	early     map[protocol.Slot]earlyShare
	opened    map[protocol.Slot]store.Delivery // waiting for the head of the queue
	next      *write                           // being gathered
	writing   *write                           // with the writer, or nil
	lastTrim  time.Time
}

// restore fills in the loop's own state from the store.
func (l *loop) restore(memberRate int64) (err error) {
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
	l.early, l.gatherer, l.gathering = map[protocol.Slot]earlyShare{}, gatherer{members: members}, time.NewTimer(0)
	return l.restoreShares(memberRate)
}

func (l *loop) run(ctx context.Context) error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	defer l.repairer.timer.Stop()
	defer l.admitting.Stop()
	defer l.gathering.Stop()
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
			l.onWritten()
		case <-l.admitting.C:
		case <-l.gathering.C:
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
	if err := l.settle(); err != nil {
		return err
	}
	if l.writing == nil && (l.hasOutput() || l.next.due()) && !l.gathers() {
		if err := l.flush(); err != nil {
			return err
		}
	}
	l.repairer.plan(l.machine, l.intakes, l.ring.Self())
	l.checkFinished()
	return nil
}

func (l *loop) settle() error {
	if err := l.drain(); err != nil {
		return err
	}
	// Reading lets slots commit, and commits move the window and let more be read.
	for moved := true; moved; {
		l.admit()
		if err := l.machine.Settle(); err != nil {
			return err
		}
		moved = l.closer.Settle() // a cut lets paused logs be read on
		moved = l.admit() || moved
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
	return nil
}

func (l *loop) onWritten() {
	if took := l.writing.took; took > 0 {
		l.shares.Wrote(took)
		l.gatherer.onSynced(time.Now(), took)
	}
	l.writing = nil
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
func (l *loop) flush() error {
	w, turn, said := l.next, l.machine.Flush(), l.closer.Flush()
	w.Records, w.Frames, w.Statements = append(turn.Records, said.Records...), turn.Frames, said.Statements
	for _, member := range said.Cheats {
		l.faults.record(member, badCoinShare)
	}
	for _, slot := range turn.Equivocated {
		l.blame(slot.Sender, protocol.Equivocation)
	}
	for i := range turn.Frames {
		if f := &turn.Frames[i]; f.Kind == protocol.Echo {
			if err := l.prepareShare(f.Slot); err != nil {
				return err
			}
		}
	}
	for _, slot := range turn.Delivered {
		w.Deliveries = append(w.Deliveries, l.opened[slot])
		delete(l.opened, slot)
		if slot.Sender == l.ring.Self() {
			l.flight.onDelivered(slot.Number)
		}
	}
	l.gatherer.onWrite(time.Now())
	l.gathering.Stop()
	w.handed, l.next, l.writing = time.Now(), newWrite(), w
	l.writes <- w
	return nil
}

// hold keeps a ciphertext, which goes to disk with the frames that rest on it.
func (l *loop) hold(slot protocol.Slot, c keys.Ciphertext, spooled *store.Spooled) {
	if spooled != nil {
		l.next.Held = append(l.next.Held, l.store.HoldSpooled(spooled))
	} else {
		l.next.Held = append(l.next.Held, l.store.Hold(slot, c))
	}
	now := time.Now()
	l.sieve.count(now, c)
	l.shares.Took(now, slot, len(c.Data))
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
