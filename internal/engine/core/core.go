// Package core makes the engine's decisions for one member in one epoch. It is a deterministic state machine:
// it has no goroutine, clock or network, and it writes nothing to disk itself.
//
// A driver runs the [Core]. In a node the driver is package engine, and in tests it is the simulator. The
// driver passes in events, such as frames from a peer, and carries out the effects that the core asks for,
// such as a write to disk. It repeats these steps, which together are called a turn:
//
//  1. Call Step for each event that has arrived. There may be none.
//  2. Call Settle, which runs the rules.
//  3. Call Flush, which may begin a write and plans repair requests.
//  4. Wait for the next event, or until Deadline.
//
// The driver may collect [Core.Effects] after any of these calls, and must do so at least once in a turn. The
// times that it passes must never go backwards. After any error the core must not be used again.
//
// The rules themselves are in two smaller state machines. One is [protocol.Machine] for the broadcast, which
// comments here call "the machine". The other runs the agreement: [agreement.Machine] closes a causal epoch, and
// [agreement.Blocks] orders the batches of an ordered epoch and ends it.
//
// The core never waits for the disk. What it decides during one [Write] goes into the next. A write is synced
// before any peer sees its frames. A write that only delivers messages needs no sync of its own, and becomes
// durable with a later one.
//
// Costly cryptography is left to the [Sealer], which also manages the publish queue, and to the [Opener].
// Both may run on other goroutines.
package core

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
	"github.com/bcrb-net/bcrb/streams"
)

const badCoinShare protocol.Fault = "bad share of a coin"

// An agreer is what [agreement.Machine] and [agreement.Blocks] have in common.
type agreer interface {
	Hold(successor keys.GroupID)
	Outcome() *agreement.Outcome
	Awaited() []int
	HasOutput() bool
	Flush() agreement.Turn
}

// A Core is the state machine of one member in one epoch. It is not safe for concurrent use.
type Core struct {
	cfg Config
	pending
	returned *Effects  // the effects that the driver was last given
	writing  bool      // a write is under way
	syncBy   time.Time // deadline for syncing the Unsynced writes; zero if there are none

	machine *protocol.Machine
	closing *agreement.Machine // nil in an ordered epoch
	blocks  *pacedBlocks       // nil in a causal epoch
	agreer  agreer             // whichever of those two the epoch has

	started bool
	sealing bool               // the sealer is still running
	outcome *agreement.Outcome // set once the epoch has finished here and that is on disk

	logReaders  []*logReader // by member
	repairer    repairer
	answers     heldAnswers
	shares      shareCache
	opened      map[protocol.Slot]store.Delivery // decrypted, and waiting for their turn to be delivered
	inFlight    *pace.InFlight                   // shared with the sealer
	groupCommit groupCommit
	trimmer     trimmer
	ticker      ticker
}

// New resumes the protocol from the state in the store. The new core may have effects straight away.
func New(now time.Time, cfg Config) (c *Core, err error) {
	cfg.Window, cfg.Cache, cfg.BatchBytes = cmp.Or(cfg.Window, protocol.Window), cmp.Or(cfg.Cache, OpenAtOnce), cmp.Or(cfg.BatchBytes, BatchBytes)
	c = &Core{
		cfg: cfg, pending: pending{now: now, out: new(Effects), next: newWrite(), store: cfg.Store, spoolPolicy: new(spoolPolicy)}, returned: new(Effects),
		repairer: newRepairer(cfg), shares: newShareCache(cfg), opened: map[protocol.Slot]store.Delivery{}, ticker: ticker{next: now.Add(tick)},
	}
	c.machine, err = protocol.New(protocol.Config{
		Members: cfg.Members, Self: cfg.Self, Ordered: cfg.Ordered, Window: cfg.Window, Cache: cfg.Cache, Load: cfg.Store.Load, Share: c.commit,
	})
	if err != nil {
		return nil, err
	}
	if err := c.restoreAgreement(); err != nil {
		return nil, err
	}
	if c.admission, err = restoreAdmission(now, cfg, c.machine); err != nil {
		return nil, err
	}
	c.inFlight = pace.NewInFlight(cfg.Members, c.machine.Progress(cfg.Self))
	for member := range cfg.Members {
		lr := &logReader{pending: &c.pending, machine: c.machine, blocks: c.blocks, inFlight: c.inFlight, member: member, self: cfg.Self, window: cfg.Window}
		if member != cfg.Self {
			if lr.cursor, err = cfg.Store.Cursor(member); err != nil {
				return nil, err
			}
		}
		c.logReaders = append(c.logReaders, lr)
	}
	c.groupCommit = groupCommit{commitTimer: commitTimer{members: cfg.Members}, machine: c.machine, agreer: c.agreer, inFlight: c.inFlight, admission: &c.admission}
	c.sealing, c.out.Stopped = !c.machine.Stopped(), c.machine.Stopped()
	c.checkFinished()
	return c, nil
}

func (c *Core) restoreAgreement() (err error) {
	said, _ := c.cfg.Store.Statements()
	cfg := agreement.Config{Members: c.cfg.Members, Self: c.cfg.Self, Broadcast: c.machine, Said: said, Load: c.cfg.Store.Load, Coin: c.cfg.Coin}
	if !c.cfg.Ordered {
		c.closing, err = agreement.New(cfg)
		c.agreer = c.closing
		return err
	}
	c.blocks = &pacedBlocks{members: c.cfg.Members, window: c.cfg.Window}
	c.blocks.Blocks, err = agreement.NewBlocks(cfg)
	c.agreer = c.blocks
	return err
}

// Step handles one event.
func (c *Core) Step(now time.Time, event Event) error {
	c.now = now
	switch e := event.(type) {
	case Chunk:
		return c.logReaders[e.Member].onChunk(e.Chunk, c.outcome != nil)
	case Resume:
		c.logReaders[e.Member].endChunk()
		c.inFlight.OnNewLink(e.Member)
	case Heard:
		c.onHeard(e)
	case Spooled:
		return c.logReaders[e.Member].onSpooled(e.Ciphertext)
	case Enqueued:
		c.onEnqueued(e)
	case Sealed:
		return c.onSealed(e)
	case SealingEnded:
		c.sealing = false
	case Repaired:
		c.onRepaired(e)
	case Started:
		c.started = true
	case ApprovalCert:
		c.agreer.Hold(e.Successor)
		c.out.Stopped = c.machine.Stopped()
	case Synced:
		c.answers.onSynced(c.out)
	case Written:
		c.onWritten(e)
	case Opened:
		c.onOpened(e)
	case RepairEnded:
		c.repairer.onEnded(e)
	case *ReadyQuery:
		c.answers.onQuery(e, c.machine, c.out)
	}
	return nil
}

// running reports whether the rules may run. They may not until [Started] has shown that the store is not a
// stale copy, nor after the epoch has finished.
func (c *Core) running() bool { return c.started && c.outcome == nil }

// TakesInput reports whether the driver may pass input events. It is false while too much data is waiting to
// be written.
func (c *Core) TakesInput() bool { return !c.next.full() || c.outcome != nil }

// Settle applies the rules until none has anything left to do.
func (c *Core) Settle(now time.Time) error {
	if c.now = now; !c.running() {
		return nil
	}
	if c.ticker.fires(now) {
		c.next.overdue = c.next.overdue || c.next.frames > 0 || len(c.next.Held) > 0
		c.next.LowWaterMark = c.trimmer.lowWaterIfDue(now, c.cfg, c.machine, c.next.LowWaterMark)
		c.repairer.due = true
		for _, lr := range c.logReaders {
			lr.ticked = true
		}
	}
	if !c.syncBy.IsZero() && !now.Before(c.syncBy) {
		c.next.overdue, c.syncBy = true, time.Time{}
	}
	// Reading frames lets slots commit. A commit moves the sender's window, which lets more frames be read.
	// So repeat both until nothing moves.
	for moved := true; moved; {
		c.admission.admit(now)
		if err := c.machine.Settle(); err != nil {
			return err
		}
		agreed, err := c.settleAgreement() // an agreed cut or a new block can unpause logs
		if err != nil {
			return err
		}
		moved = c.admission.admit(now) || agreed
		for _, lr := range c.logReaders {
			count, err := lr.read()
			if err != nil {
				return err
			}
			moved = moved || count > 0
		}
	}
	c.out.Open = append(c.out.Open, c.machine.Openings()...)
	return nil
}

func (c *Core) settleAgreement() (moved bool, err error) {
	if c.blocks == nil {
		return c.closing.Settle(), nil
	}
	moved, err = c.blocks.settle(c.now)
	c.out.Stopped = c.out.Stopped || moved && c.machine.Stopped()
	return moved, err
}

// Flush ends a turn, and must directly follow Settle. Pass it a fresh reading of the clock: Flush decides whether
// to delay the next write, and Settle may have run for long enough to change that decision.
func (c *Core) Flush(now time.Time) error {
	if c.now, c.groupCommit.until = now, (time.Time{}); !c.running() {
		return nil
	}
	if !c.writing && (c.hasOutput() || c.next.due()) && (c.next.full() || !c.groupCommit.shouldDelay(now, c.next)) {
		if err := c.beginWrite(); err != nil {
			return err
		}
	}
	c.out.Repair = append(c.out.Repair, c.repairer.plan(now, c.machine, c.logReaders)...)
	c.ticker.endTurn(now, !c.writing && c.next.frames == 0 && len(c.repairer.wants) == 0)
	c.checkFinished()
	return nil
}

// Deadline returns when the driver must take the next turn if no event arrives. Zero means never.
func (c *Core) Deadline() time.Time {
	if !c.running() {
		return time.Time{}
	}
	first, restUntil := c.ticker.next, time.Time{}
	if c.blocks != nil {
		restUntil = c.blocks.restUntil
	}
	for _, at := range [...]time.Time{c.admission.again, c.groupCommit.until, c.repairer.wake, c.syncBy, restUntil} {
		if !at.IsZero() && at.Before(first) {
			first = at
		}
	}
	return first
}

func (c *Core) hasOutput() bool {
	return c.machine.HasOutput() || c.agreer.HasOutput() || c.next.hasOwn()
}

// beginWrite puts everything that has changed since the last write into one [Write], and gives that to the
// driver.
func (c *Core) beginWrite() error {
	w, turn, said := c.next, c.machine.Flush(), c.agreer.Flush()
	w.Records, w.Frames, w.Statements = append(turn.Records, said.Records...), turn.Frames, said.Statements
	for _, member := range said.Cheats {
		c.blame(member, badCoinShare, protocol.Slot{})
	}
	for _, slot := range turn.Equivocated {
		c.blame(slot.Sender, protocol.Equivocation, slot)
	}
	for i := range turn.Frames {
		if f := &turn.Frames[i]; f.Kind == protocol.Echo && !isCommitted(c.machine, f.Slot) {
			early, err := c.shares.prepare(f.Slot)
			if err != nil {
				return err
			}
			c.out.Prepare = append(c.out.Prepare, early)
		}
	}
	for _, slot := range turn.Delivered {
		w.Deliveries = append(w.Deliveries, c.opened[slot])
		delete(c.opened, slot)
		if slot.Sender == c.cfg.Self {
			c.inFlight.OnDelivered(slot.Number, c.now)
			c.out.WindowMoved = true
		}
	}
	c.groupCommit.onWrite(c.now)
	c.answers.onWrite()
	c.out.Write, c.next, c.writing = w, newWrite(), true
	c.planSync(w)
	return nil
}

// planSync decides whether a write may go without a sync, and if so, sets the deadline for a later write to
// sync it. Once the epoch is closing every write is synced, because the outcome must be on disk before anyone
// hears of it.
func (c *Core) planSync(w *Write) {
	if w.Unsynced = w.onlyDelivers() && !c.machine.Stopped(); !w.Unsynced {
		c.syncBy = time.Time{}
		return
	}
	maps.Copy(c.next.Cursors, w.Cursors)
	if c.next.needsSync = true; c.syncBy.IsZero() {
		c.syncBy = c.now.Add(longestUnsynced)
	}
}

func (c *Core) onWritten(e Written) {
	c.answers.onSynced(c.out)
	if e.Took > 0 {
		c.admission.Wrote(e.Took)
		c.groupCommit.onSynced(c.now, e.Took)
		if c.blocks != nil {
			c.blocks.onSynced(e.Took)
		}
	}
	c.writing = false
}

// commit is called by the machine when a slot commits. It returns our decryption share for the slot.
func (c *Core) commit(slot protocol.Slot) (protocol.Share, error) {
	c.out.Committed = append(c.out.Committed, slot)
	c.admission.Committed(c.now, slot)
	if c.cfg.Ordered && slot.Sender == c.cfg.Self {
		c.inFlight.OnAwaitingBlock(slot.Number, c.now)
	}
	return c.shares.take(slot)
}

func isCommitted(machine *protocol.Machine, slot protocol.Slot) bool {
	return slot.Number <= machine.Progress(slot.Sender).Committed
}

func (c *Core) onHeard(e Heard) {
	if c.outcome != nil || c.closing == nil {
		return
	}
	for _, s := range e.Statements {
		c.closing.Hear(e.Member, s)
	}
	c.next.Marks[e.Member] = e.Mark // the mark goes to disk in the same write as our responses
}

// checkFinished sets the outcome once the machine has finished and nothing is left to write. It also waits until
// the sealer has stopped and no ciphertext is being spooled, because the last publish calls that the sealer took
// must be on disk before the epoch ends.
func (c *Core) checkFinished() {
	if c.sealing || c.writing || c.hasOutput() || !c.machine.Finished() || c.agreer.Outcome() == nil {
		return
	}
	if slices.ContainsFunc(c.logReaders, func(lr *logReader) bool { return lr.spooling != nil }) {
		return
	}
	c.outcome, c.out.Finished = c.agreer.Outcome(), true
	for _, lr := range c.logReaders {
		lr.skipChunk()
	}
}

// Cursor returns our position in a member's log. The position on disk may be behind it.
func (c *Core) Cursor(member int) streams.Cursor { return c.logReaders[member].cursor }

// Outcome is nil until the epoch has finished here and that is on disk. From then on the core writes nothing.
// It only answers repair queries, and skips over what arrives on the peers' logs.
func (c *Core) Outcome() *agreement.Outcome { return c.outcome }

// Broadcast is the read-only part of [protocol.Machine].
type Broadcast interface {
	Progress(member int) protocol.Progress
	Enqueued(sender int) uint64
	Acked(voter, sender int) uint64
	Stats() protocol.Stats
}

// Broadcast returns the protocol's state in memory, which may be ahead of what is on disk.
func (c *Core) Broadcast() Broadcast { return c.machine }
