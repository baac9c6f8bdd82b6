package node

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// An event runs on the loop's goroutine. An error from it stops the node.
type event func() error

// The loop owns the protocol machine. It never waits for the disk or the network:
// while one write is being synced, the turns that follow gather into the next.
type loop struct {
	*Node
	machine *protocol.Machine
	intakes []intake // by member
	repair  repairer
	opened  map[protocol.Slot]store.Delivery // waiting for the head of the queue

	// inputs add to what must be written, and wait while too much is; calls never wait.
	inputs, calls chan event
	openings      chan protocol.Opening
	writes        chan *write

	next     *write // being gathered
	writing  *write // with the writer, or nil
	lastTrim time.Time

	committed []atomic.Uint64 // by sender, for the streams to read
}

func newLoop(n *Node) (l *loop, err error) {
	size := n.group.Size()
	l = &loop{
		Node:      n,
		intakes:   make([]intake, size),
		repair:    newRepairer(size),
		opened:    map[protocol.Slot]store.Delivery{},
		inputs:    make(chan event, size),
		calls:     make(chan event, openAtOnce),
		openings:  make(chan protocol.Opening, openAtOnce),
		writes:    make(chan *write, 1),
		next:      newWrite(),
		committed: make([]atomic.Uint64, size),
	}
	l.machine, err = protocol.New(protocol.Config{Members: size, Self: n.self, Cache: openAtOnce, Load: n.store.Load, Share: l.share})
	if err != nil {
		return nil, err
	}
	for member := range l.intakes {
		l.committed[member].Store(l.machine.Progress(member).Committed)
		l.intakes[member].busy = make(chan struct{}, 1)
		if l.intakes[member].cursor, err = n.store.Cursor(member); err != nil {
			return nil, err
		}
	}
	return l, nil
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

func (l *loop) run() error {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	defer l.repair.timer.Stop()
	// Until the mesh has started, the store may be a stale copy, so no rule may run.
	starting := l.mesh.Started()
	for resting := false; ; {
		var err error
		wasResting := resting
		resting = false
		select {
		case handle := <-l.inputsIfRoom():
			err = handle()
		case handle := <-l.calls:
			err = handle()
		case <-l.writing.finished():
			l.writing = nil
		case <-ticker.C:
			l.onTick()
			resting = true
		case <-l.repair.timer.C:
			l.repair.due = true
		case <-starting:
			starting = nil
		case <-l.ctx.Done():
			return nil
		}
		if err == nil && starting == nil {
			err = l.turn()
		}
		if err != nil {
			return err
		}
		// With nothing to write or repair, only trimming needs a tick.
		resting = resting && l.writing == nil && l.next.unwrittenFrames == 0 && len(l.repair.wants) == 0
		if resting && !wasResting {
			ticker.Reset(trimEvery)
		} else if wasResting && !resting {
			ticker.Reset(tick)
		}
	}
}

func (l *loop) inputsIfRoom() <-chan event {
	if l.next.full() {
		return nil
	}
	return l.inputs
}

func (l *loop) onTick() {
	l.next.overdue = l.next.unwrittenFrames > 0 || len(l.next.Held) > 0
	l.next.horizon = l.horizonIfDue()
	l.repair.due = true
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
		moved = false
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
	if l.writing == nil && (l.machine.HasOutput() || l.next.due()) {
		l.flush()
	}
	l.planRepair()
	return nil
}

// drain handles the events that are already waiting.
func (l *loop) drain() (err error) {
	for i := 0; i < eventsPerTurn && err == nil; i++ {
		select {
		case handle := <-l.inputsIfRoom():
			err = handle()
		case handle := <-l.calls:
			err = handle()
		default:
			return nil
		}
	}
	return err
}

// flush hands the writer all that has changed.
func (l *loop) flush() {
	w, turn := l.next, l.machine.Flush()
	w.Records, w.Frames = turn.Records, turn.Frames
	for _, slot := range turn.Equivocated {
		l.faults.record(slot.Sender, protocol.Equivocation)
	}
	for _, slot := range turn.Delivered {
		w.Deliveries = append(w.Deliveries, l.opened[slot])
		delete(l.opened, slot)
		if slot.Sender == l.self {
			l.outbox.onDelivered(slot.Number)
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

// post queues an event for the loop.
func (l *loop) post(ctx context.Context, queue chan<- event, e event) error {
	select {
	case queue <- e:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-l.ctx.Done():
		return l.Err()
	}
}

// await waits for c to be closed, unless the caller or the node gives up first.
func (n *Node) await(ctx context.Context, c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-n.ctx.Done():
		return n.Err()
	}
}

// ask runs query on the loop. After an error it may yet run, so the caller must not
// look at anything that it sets.
func (l *loop) ask(ctx context.Context, queue chan<- event, query func()) error {
	answered := make(chan struct{})
	err := l.post(ctx, queue, func() error {
		query()
		close(answered)
		return nil
	})
	if err != nil {
		return err
	}
	return l.await(ctx, answered)
}
