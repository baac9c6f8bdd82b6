// Package keeper takes a node from one epoch to the next. Package change decides what is
// to be done, and the keeper does it: it stores the ledger, holds ceremonies, starts and
// deletes engines, switches the home's keys, copies history and posts notices.
//
// One goroutine owns all of that. Others send it events, and read the [State] that it
// last published.
package keeper

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/history"
	"github.com/bcrb-net/bcrb/internal/epoch/notices"
	"github.com/bcrb-net/bcrb/internal/format/chronicle"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/node") // the name by which operators know it

const (
	tick          = time.Second // while the plan depends on the time
	eventsPerStep = 256
	shortagePause = 100 * time.Millisecond
)

// Config is what a keeper is given.
type Config struct {
	Dir      string
	Identity *keys.Identity
	// Group is that of the home's group file, and Network runs it. The keeper closes that.
	Group      *keys.Group
	Network    *bootstrap.Network
	SharedHost bool

	// Store is nil for a newcomer or a marked home, for which CreateStore is called once
	// the outcome is known. The keeper closes neither.
	Store       *store.Store
	CreateStore func(*keys.Group, *chronicle.Chronicle) (*store.Store, error)
	// Progress, if set, is told what such a home is waiting for.
	Progress func(bootstrap.CeremonyProgress)

	AutoRejoin bool
	Outbox     *engine.Outbox
	MemberRate int64
	Meters     engine.Meters
	Faults     *engine.Faults

	// Fail is told why the node cannot go on. It must end the context given to Start, and
	// not wait.
	Fail func(error)
}

// A Keeper is safe for concurrent use.
type Keeper struct {
	cfg    Config
	tasks  *task.Group
	events chan func() error
	woken  task.Signal
	codec  change.Codec
	board  *notices.Board
	// badNotices keeps a removed member from filling our log.
	badNotices rate.Sometimes
	copying    history.Control

	// These belong to the goroutine.
	machine      *change.Machine
	group        *keys.Group // as in [change.Position]
	store        *store.Store
	switchedAt   time.Time // when we last started a successor
	networks     map[keys.GroupID]network
	epochs       map[uint64]*epoch // all that have an engine
	ceremony     *ceremony         // the last one begun in this epoch
	failed       map[keys.GroupID]error
	admitted     []keys.Member
	stopServing  func()      // history
	released     task.Signal // ends the copying
	lastProgress bootstrap.CeremonyProgress

	mu    sync.Mutex
	state *State
}

// Start takes up the home where it was left. A home that has a store is running its epoch
// on return. Call Close after an error too.
func Start(ctx context.Context, cfg Config) (*Keeper, error) {
	k := &Keeper{
		cfg: cfg, tasks: task.NewGroup(ctx), events: make(chan func() error, eventsPerStep), woken: task.NewSignal(),
		networks: map[keys.GroupID]network{cfg.Group.ID(): {cfg.Network, cfg.Group}},
		epochs:   map[uint64]*epoch{}, failed: map[keys.GroupID]error{}, released: task.NewSignal(),
		badNotices: rate.Sometimes{Interval: time.Minute},
	}
	k.board = notices.Start(notices.Config{Host: cfg.Network.Host(), First: cfg.Group.FirstID(), Reach: cfg.Network.Reach, Hear: k.hear, Gone: k.lose})
	if err := k.resume(); err != nil {
		return k, err
	}
	timed, err := k.step()
	if err == nil {
		k.spawn(func(ctx context.Context) error { return k.run(ctx, timed) })
	}
	return k, err
}

// Close stops all that the keeper has started.
func (k *Keeper) Close() (err error) {
	k.tasks.Stop(nil)
	k.tasks.Wait()
	if k.stopServing != nil {
		k.stopServing()
	}
	for _, e := range k.epochs {
		e.close()
	}
	k.board.Close() // after the epochs, or peers would take this node for an older release
	for _, n := range k.networks {
		err = errors.Join(err, n.Close())
	}
	return err
}

func (k *Keeper) spawn(work func(context.Context) error) {
	k.tasks.Go(func() {
		ctx := k.tasks.Context()
		if err := work(ctx); err != nil && ctx.Err() == nil {
			k.cfg.Fail(err)
		}
	})
}

func (k *Keeper) run(ctx context.Context, timed bool) (err error) {
	for err == nil {
		var ticked <-chan time.Time
		if timed {
			ticked = time.After(tick)
		}
		select {
		case handle := <-k.events:
			err = handle()
		case <-k.woken:
		case <-ticked:
		case <-ctx.Done():
			return nil
		}
		for i := 0; i < eventsPerStep && len(k.events) > 0 && err == nil; i++ {
			err = (<-k.events)()
		}
		if err == nil {
			timed, err = k.step()
		}
	}
	return err
}

// post has the keeper's goroutine run an event, and then take a step.
func (k *Keeper) post(ctx context.Context, event func() error) error {
	select {
	case k.events <- event:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-k.tasks.Context().Done():
		return context.Cause(k.tasks.Context())
	}
}

// step carries out the machine's plan, and reports whether another is due in a while.
func (k *Keeper) step() (timed bool, err error) {
	plan, at, err := k.plan()
	for err == nil && plan.Start != nil {
		if err = k.advance(plan.Start); err == nil {
			plan, at, err = k.plan()
		}
	}
	if err != nil {
		return false, err
	}
	if present := k.epochs[k.group.Epoch()]; present != nil {
		if err := present.hold(k.tasks.Context(), plan.Mandates); err != nil {
			return false, err
		}
	}
	view := k.machine.View(time.Now())
	if err := k.letGo(plan.Unsettled, view); err != nil {
		return false, err
	}
	if err := k.attend(plan.Ceremony); err != nil {
		return false, err
	}
	k.postNotices()
	k.publish(view)
	// Nothing tells us when a keyless batch is delivered, or why a peer cannot be reached.
	return plan.Timed || at.Keyless || k.store == nil, nil
}

func (k *Keeper) plan() (change.Plan, change.Position, error) {
	now, at := time.Now(), k.position()
	k.machine.Stand(now, at)
	k.checkCeremony()
	plan := k.machine.Step(now)
	if plan.Ledger != nil {
		data := k.codec.EncodeLedger(plan.Ledger)
		if err := k.persist(func() error { return home.WriteFile(filepath.Join(k.cfg.Dir, home.ChangesFile), data, 0o600) }); err != nil {
			return plan, at, err
		}
	}
	return plan, at, plan.Stop
}

func (k *Keeper) position() change.Position {
	if k.store == nil {
		return change.Position{Group: k.group, Marked: k.group == k.cfg.Group}
	}
	at := change.Position{Group: k.group, Chronicle: k.store.Chronicle(), Copying: k.store.Summary().Copying}
	if e := k.epochs[k.group.Epoch()]; e != nil && at.Chronicle.Latest() == k.group.Epoch() {
		at.Current, at.Keyless = e.engine.Current(), e.store.Keyless()
		if outcome := e.engine.Outcome(); outcome != nil {
			at.Winner = outcome.Successor
		}
	}
	return at
}

// persist repeats work on the home's files, which must bear that, until the system has
// the descriptors and memory for it.
func (k *Keeper) persist(work func() error) error {
	err := work()
	for osfile.IsPassing(err) && task.Sleep(k.tasks.Context(), shortagePause) == nil {
		err = work()
	}
	return err
}

func (k *Keeper) self() peer.ID { return k.cfg.Identity.ID() }
