// Package manager has the epoch manager, which takes a node from one epoch to the next. Package core decides
// what to do, and the manager does it: it stores the saved state of changes, runs key ceremonies, starts and
// stops engines, switches the home's key files, copies history and sends notices.
//
// Only one goroutine at a time does that work. Other goroutines send it events, and read the [State] that it
// last published.
package manager

import (
	"context"
	"errors"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	libp2pnet "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/epoch/history"
	"github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/epoch/notices"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/signing"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/node") // operators configure this logger by that name

// ErrBehind means that the store does not know the epoch of the home's key files.
var ErrBehind = core.ErrBehind

const (
	tick           = time.Second // between steps, while the plan depends on the time
	eventsPerStep  = 256
	transientRetry = 100 * time.Millisecond
)

// Config holds the settings and the dependencies of an epoch manager.
type Config struct {
	Dir      string
	Identity *keys.Identity
	// Group is the epoch in the home's group file, and Network is that epoch's network. The manager closes
	// Network.
	Group      *keys.Group
	Network    *bootstrap.Network
	SharedHost bool

	AutoRejoin bool
	Outbox     *engine.Outbox
	MemberRate int64
	Meters     engine.Meters
	Faults     *engine.Faults

	// Fail is called with the reason why the node cannot go on. It is never called before Run. It must cancel
	// the context that was given to New, and must not block.
	Fail func(error)
}

// A Manager is a node's epoch manager. It is safe for concurrent use once Run has returned.
type Manager struct {
	cfg           Config
	tasks         *task.Group
	events        chan core.Event
	calls         chan call
	woken         task.Signal
	codec         change.Codec
	noticeService *notices.Service
	signing       *signing.Service
	// badNotices limits how often we log a bad notice, so that a removed member cannot fill our log.
	badNotices rate.Sometimes
	copying    history.Control

	// Only the goroutine that runs step uses these fields.
	core         *core.Core
	store        *store.Store // nil until Run
	switchedAt   time.Time    // when we last started a successor
	networks     map[keys.GroupID]network
	epochs       map[uint64]*epoch // all that have an engine
	ceremony     *ceremony         // nil unless one is running
	admitted     []keys.Member
	lackedOrder  map[peer.ID]bool                 // see lacksOrder
	stopServing  func()                           // stops serving history
	released     task.Signal                      // raised to end the copying
	progress     func(bootstrap.CeremonyProgress) // as given to Join
	lastProgress bootstrap.CeremonyProgress

	mu    sync.Mutex
	state *State
}

// A call is an event from the operator, who waits for the result. The result is sent after the next step, so
// that the event's effects are on disk by then.
type call struct {
	event   core.Event
	refusal chan error
}

// New returns an epoch manager that has not started anything yet. For a home that waits for its first epoch,
// call Join next. For every home, then call Run. Call Close even if Join or Run fails.
func New(ctx context.Context, cfg Config) (*Manager, error) {
	mgr := &Manager{
		cfg: cfg, tasks: task.NewGroup(ctx), events: make(chan core.Event, eventsPerStep), calls: make(chan call), woken: task.NewSignal(),
		networks: map[keys.GroupID]network{cfg.Group.ID(): {cfg.Network, cfg.Group}},
		epochs:   map[uint64]*epoch{}, lackedOrder: map[peer.ID]bool{}, released: task.NewSignal(),
		badNotices: rate.Sometimes{Interval: time.Minute},
	}
	saved, err := mgr.readSavedState()
	if err != nil {
		return nil, err
	}
	mgr.core = core.New(core.Config{
		Config: change.Config{
			Self: mgr.self(), AutoRejoin: cfg.AutoRejoin, LacksOrder: mgr.lacksOrder,
			Confirm: func(successor keys.GroupID) change.Confirmation { return change.Confirm(cfg.Identity, successor) },
		},
		Group: cfg.Group, SavedState: saved, Marked: home.IsMarkedToRejoin(cfg.Dir),
	}, reader{mgr})
	// To its peers, a node that offers the protocol for notices but not those for signing and the total order looks
	// like an older release. So those two start before the notices, and end after them.
	handlers.Set(cfg.Network.Host(), orderProtocol(cfg.Group.FirstID()), func(s libp2pnet.Stream) { _ = s.Reset() })
	mgr.signing = signing.New(ctx, signing.Config{
		Dir: cfg.Dir, Identity: cfg.Identity, First: cfg.Group.FirstID(), Host: cfg.Network.Host(),
		IsOld: mgr.cannotSign, Collected: mgr.woken, Fail: cfg.Fail,
	})
	mgr.noticeService = notices.Start(notices.Config{Host: cfg.Network.Host(), First: cfg.Group.FirstID(), Reach: cfg.Network.Reach, Hear: mgr.hear, Gone: mgr.lose})
	return mgr, nil
}

// A FirstEpoch is the epoch at which the store of a newcomer or a rejoining member begins.
type FirstEpoch = core.CreateStore

// Join takes a newcomer or a rejoining member through the key ceremony of its first epoch, and waits until
// the epoch before that has ended. The caller then creates the store. If progress is not nil, Join tells it
// what the node is waiting for, and Run later tells it that the wait is over.
func (mgr *Manager) Join(ctx context.Context, progress func(bootstrap.CeremonyProgress)) (*FirstEpoch, error) {
	mgr.progress = progress
	disarm := context.AfterFunc(ctx, func() { mgr.tasks.Stop(nil) })
	first, err := mgr.step()
	for first == nil && err == nil {
		first, err = mgr.awaitAndStep()
	}
	if !disarm() {
		return nil, ctx.Err()
	}
	return first, err
}

// Run resumes from the state in the home and the store, and returns once the node is running its epoch. The
// manager then continues in the background. It never closes the store.
func (mgr *Manager) Run(s *store.Store) error {
	mgr.store = s
	if err := mgr.retryTransient(func() error { return mgr.signing.Open(s) }); err != nil {
		return err
	}
	if _, err := mgr.step(); err != nil {
		return err
	}
	mgr.spawn(func(context.Context) (err error) {
		for err == nil {
			_, err = mgr.awaitAndStep()
		}
		return err
	})
	return nil
}

// Close stops all that the epoch manager has started.
func (mgr *Manager) Close() (err error) {
	mgr.tasks.Stop(nil)
	mgr.tasks.Wait()
	if mgr.stopServing != nil {
		mgr.stopServing()
	}
	for _, e := range mgr.epochs {
		e.close()
	}
	// Close the notice service after the epochs. If we served an epoch's log but no notices, our peers would
	// report that we run an older release.
	mgr.noticeService.Close()
	mgr.signing.Close()
	handlers.Remove(mgr.cfg.Network.Host(), orderProtocol(mgr.cfg.Group.FirstID()))
	for _, n := range mgr.networks {
		err = errors.Join(err, n.Close())
	}
	return err
}

// Approve makes this member back a successor. If it returns nil, the approval is on disk.
func (mgr *Manager) Approve(ctx context.Context, successor *keys.Group) error {
	return mgr.call(ctx, core.Approve{Successor: successor})
}

// Withdraw withdraws this member's approval.
func (mgr *Manager) Withdraw(ctx context.Context) error { return mgr.call(ctx, core.Withdraw{}) }

func (mgr *Manager) call(ctx context.Context, event core.Event) error {
	c, running := call{event, make(chan error, 1)}, mgr.tasks.Context()
	if err := send(ctx, running, mgr.calls, c); err != nil {
		return err
	}
	// Ignore ctx from here on. The event has been sent, so the caller must learn whether it took effect.
	select {
	case err := <-c.refusal:
		return err
	case <-running.Done():
		return context.Cause(running)
	}
}

// post hands the core an event. It fails only if ctx ends or the epoch manager stops.
func (mgr *Manager) post(ctx context.Context, event core.Event) error {
	return send(ctx, mgr.tasks.Context(), mgr.events, event)
}

func send[T any](caller, owner context.Context, to chan<- T, value T) error {
	select {
	case to <- value:
		return nil
	case <-caller.Done():
		return caller.Err()
	case <-owner.Done():
		return context.Cause(owner)
	}
}

func (mgr *Manager) spawn(work func(context.Context) error) {
	mgr.tasks.Go(func() {
		ctx := mgr.tasks.Context()
		if err := work(ctx); err != nil && ctx.Err() == nil {
			mgr.cfg.Fail(err)
		}
	})
}

// awaitAndStep waits for an event, gives the core all events that have arrived, and then calls step.
func (mgr *Manager) awaitAndStep() (*FirstEpoch, error) {
	var ticked <-chan time.Time
	if mgr.core.Timed() {
		ticked = time.After(tick)
	}
	c := call{event: core.Wake{}}
	select {
	case c = <-mgr.calls:
	case c.event = <-mgr.events:
	case <-mgr.woken:
	case <-ticked:
	case <-mgr.tasks.Context().Done():
		return nil, context.Cause(mgr.tasks.Context())
	}
	refusal := mgr.core.Handle(time.Now(), c.event)
	for range len(mgr.events) {
		_ = mgr.core.Handle(time.Now(), <-mgr.events) // only a call can be refused
	}
	if mgr.ceremony != nil {
		_ = mgr.core.Handle(time.Now(), mgr.ceremony.report())
	}
	first, err := mgr.step()
	if err == nil && c.refusal != nil {
		c.refusal <- refusal
	}
	return first, err
}

// step carries out the core's effects, and then publishes the resulting state. If the core asks for the store
// to be created, step returns that effect at once, because the caller of Join creates the store.
func (mgr *Manager) step() (*FirstEpoch, error) {
	for id := range mgr.lackedOrder {
		mgr.lacksOrder(id) // forgets the peer if it has been upgraded
	}
	for {
		switch effect := mgr.core.Next(time.Now()).(type) {
		case nil:
			mgr.publish()
			return nil, nil
		case core.CreateStore:
			return &effect, nil
		default:
			if err := mgr.carryOut(effect); err != nil {
				return nil, err
			}
		}
	}
}

func (mgr *Manager) self() peer.ID { return mgr.cfg.Identity.ID() }
