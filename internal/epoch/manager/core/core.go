// Package core makes the epoch manager's decisions. It has no goroutine, clock, file or network, so the
// simulator can run the same code as a real node.
//
// The caller gives a [Core] events with Handle. It then calls Next for one effect at a time, and carries out
// each effect before it asks for the next, until Next returns nil. The node may crash between any two
// effects. A new Core then works out from the disk how far the node had come.
package core

import (
	"errors"
	"maps"
	"time"

	"github.com/bcrb-net/bcrb/internal/epoch/agreement"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

// ErrNoKeys is the error with which a [Node] reports that key files are missing, and not merely unreadable.
var ErrNoKeys = errors.New("an epoch's keys are missing")

// Config is what a starting node has read from its home.
type Config struct {
	change.Config
	// Group is the epoch in the home's group file. For a newcomer, that is the proposal that adds the
	// newcomer.
	Group      *keys.Group
	SavedState *change.SavedState // as last saved, or nil
	Marked     bool               // the home has the rejoin marker
}

// A Node gives the core read access to the home, the store and the engines. Its answers must reflect every
// effect that has been carried out. No method changes anything.
type Node interface {
	Stored() Stored
	// Engine returns the state of an epoch's engine. It is called only between that epoch's StartEngine and
	// its StopEngine.
	Engine(epoch uint64) EngineState

	// PresentKeys returns the home's own keys, which SwitchKeys replaces.
	PresentKeys() (Keys, error)
	// EndedKeys returns the keys that KeepKeys has saved for an ended epoch.
	EndedKeys(epoch uint64) (Keys, error)
	// SuccessorKeys combines a successor's key certificate with our key share from its ceremony. It also adds the
	// members' addresses from the group "known" to the result's group.
	SuccessorKeys(successor change.Proof, known *keys.Group) (Keys, error)
	// CheckKeyFiles fails if SwitchKeys could not replace the present keys.
	CheckKeyFiles() error
}

// Keys are our keys for one epoch. The core does not use them, and only passes them back in effects.
type Keys interface{ Group() *keys.Group }

// Stored is the state of the store. It is the zero value while the node has no store.
type Stored struct {
	Membership *membership.History
	Kept       []uint64             // the ended epochs that are not deleted yet, in order
	Copying    bool                 // the history is incomplete, and has not been given up
	Since      uint64               // the epoch in which the store began
	Chain      change.ChainProgress // how much of the chain of epochs the home has stored
}

// EngineState is the state of one epoch's engine.
type EngineState struct {
	Current, Keyless bool               // as in [change.Position]
	Outcome          *agreement.Outcome // nil until the epoch is finished here, and that is on disk
}

// A Core holds the epoch manager's decision state. It is not safe for concurrent use.
type Core struct {
	cfg     Config
	node    Node
	machine *change.Machine

	queue     []Effect // effects that Next has not returned yet
	resumed   bool
	needsTidy bool // an epoch has begun or been deleted since the last Tidy
	due       bool // the plan may have changed
	timed     bool

	// These fields describe the node as it will be once all effects in queue have been carried out.
	group    *keys.Group // as in [change.Position]
	engines  []*engine
	ceremony ceremony               // the last one begun in this epoch
	failed   map[keys.GroupID]error // the ceremonies of this epoch that must not be tried again
	recorded map[keys.GroupID]bool  // the epochs for which RecordEpoch has been emitted
	serving  bool                   // ServeHistory is in force
	copying  bool                   // StartCopying has been emitted, which happens only once
	left     bool                   // CloseOutbox has been emitted, which happens only once
}

// New returns the core of a node that is starting. Its first effects resume from the disk.
func New(cfg Config, node Node) *Core {
	if cfg.SavedState == nil {
		cfg.SavedState = new(change.SavedState)
	}
	return &Core{
		cfg: cfg, node: node, machine: change.New(cfg.Config, cfg.SavedState),
		due: true, group: cfg.Group, failed: map[keys.GroupID]error{}, recorded: map[keys.GroupID]bool{},
	}
}

// Next returns the next thing to do, or nil if there is none until the next event. After
// [Fail], or an effect that could not be carried out, the core must not be used again.
func (c *Core) Next(now time.Time) Effect {
	for len(c.queue) == 0 {
		var err error
		switch {
		case !c.resumed:
			c.resumed, err = true, c.resume(now)
		case c.needsTidy:
			c.tidy()
		case c.due:
			err = c.step(now)
		default:
			return nil
		}
		if err != nil {
			c.emit(Fail{err})
		}
	}
	next := c.queue[0]
	c.queue = c.queue[1:]
	return next
}

func (c *Core) emit(effects ...Effect) { c.queue = append(c.queue, effects...) }

// step turns the plan of the change.Machine into effects. SaveState comes before the plan's other effects, so
// that the node never does or sends anything that a crash could make it forget.
func (c *Core) step(now time.Time) error {
	stored := c.node.Stored()
	if c.recordEnded(stored.Membership) {
		return nil // due stays set, so another step follows with the new chain
	}
	if stored.Copying && !c.copying {
		c.copying = true
		c.emit(StartCopying{})
	}
	at := c.position(stored)
	c.machine.SetPosition(now, at)
	if c.ceremony.running && c.ceremony.twoKeys {
		c.machine.KeysDiffer(c.ceremony.group)
	}
	plan := c.machine.Step(now)
	if plan.SavedState != nil {
		c.emit(SaveState{plan.SavedState})
	}
	if plan.Stop != nil {
		return plan.Stop
	}
	if plan.Start != nil {
		return c.advance(plan.Start) // c.due stays set, so Next calls step again afterwards
	}
	c.announceApprovalCerts(plan.ApprovalCerts)
	if stored.Membership != nil {
		c.releaseEpochs(stored, plan)
	}
	c.setCeremony(plan.Ceremony)
	c.postNotices()
	// Two changes cause no event, so we ask to be woken by the clock while either can happen. One is that a batch
	// of ours without a stored key is delivered (see change.Position.Keyless). The other is that a newcomer fails
	// to reach a peer for a new reason, which its progress report must show.
	c.due, c.timed = false, plan.Timed || at.Keyless || stored.Membership == nil
	return nil
}

func (c *Core) position(stored Stored) change.Position {
	if stored.Membership == nil {
		return change.Position{Group: c.group, Marked: c.cfg.Marked}
	}
	at := change.Position{Group: c.group, Membership: stored.Membership, Copying: stored.Copying, Since: stored.Since, Chain: stored.Chain}
	if c.presentEngine() != nil && at.Membership.Latest() == c.group.Epoch() {
		state := c.node.Engine(c.group.Epoch())
		at.Current, at.Keyless = state.Current, state.Keyless
		if state.Outcome != nil {
			at.Winner = state.Outcome.Successor
		}
	}
	return at
}

// The methods below are accurate only once Next has returned nil.

// Timed reports whether the caller must send [Wake] in a while, even if nothing happens.
func (c *Core) Timed() bool { return c.timed }

// Group returns the epoch whose key share we hold. Until we have one, it returns the epoch whose end we wait
// for.
func (c *Core) Group() *keys.Group { return c.group }

// View returns the state of changes of members, for status reports.
func (c *Core) View(now time.Time) change.View { return c.machine.View(now) }

// FailedCeremonies returns why each proposal's ceremony has failed for good, in this epoch.
func (c *Core) FailedCeremonies() map[keys.GroupID]error { return maps.Clone(c.failed) }
