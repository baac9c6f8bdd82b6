// Package signing is a member's part in proofs. It signs statements when other members ask, gathers their
// signatures for this node's own proofs and pages, and keeps the chain of epochs. Package signed has the
// statements themselves, and package proof checks them.
//
//	serve.go, statement.go  answer a request, from the member's own store
//	gather.go               ask the other members, and check their signatures
//	prove.go, pages.go      make a proof, and a stream of pages; shared.go lets readers share pages
//	chain.go, collect.go    store each ended epoch with its succession, and copy what is missing
//	budget.go               limit the work that each asker can cause
//
// No message is read or hashed until somebody asks.
package signing

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/node")

var (
	// ErrNotDelivered means that this node has not delivered the message that it is to prove.
	ErrNotDelivered = errors.New("no such message has been delivered")
	// ErrTooFewSigners means that fewer than f+1 members have signed.
	ErrTooFewSigners = errors.New("too few members can sign")
)

// Config describes a Service. All fields are required.
type Config struct {
	Dir      string // the home
	Identity *keys.Identity
	First    keys.GroupID // the ID of epoch 0
	// Host must be kept connected to the members by others, since the service never dials.
	Host host.Host
	// IsOld reports whether a peer runs the group with a release that cannot sign.
	IsOld func(peer.ID) bool
	// Collected is raised when the result of [Service.Progress] may have changed.
	Collected task.Signal
	// Fail is called if the chain cannot be stored. It must not block.
	Fail func(error)
}

// A Position is what the service must know of the epoch manager's state.
type Position struct {
	Group          *keys.Group // the epoch whose key share we hold
	Left, Released bool
	Chain          change.ChainWait

	over chan struct{} // closed once there is a newer position
}

// A Service is safe for concurrent use. It serves nobody until Open and then SetPosition have been called.
type Service struct {
	cfg   Config
	tasks *task.Group

	// Open sets these.
	store *store.Store
	chain *chain

	load         loadMeter
	workers      semaphore // the requests of peers that are being hashed
	leading      lane      // for the unfiltered follower that is furthest ahead, whose pages the others share
	live         lane      // for the other readers that keep up
	other        lane      // for proofs and for older pages
	aheadSlots   semaphore // the pages that have been asked for before their reader needs them
	shared       sharedPages
	chainAnswers chainAnswers
	damageLogged sync.Once

	mu       sync.Mutex
	position *Position
	peers    map[peer.ID]*peerLimits // only for peers that have been members
}

// A lane is a class of this node's own gatherings. A gathering never waits for a slot of another lane.
type lane struct {
	slots  semaphore
	budget *budget
}

// New returns a service that announces its protocol at once, so that no peer takes this node for an old one.
func New(ctx context.Context, cfg Config) *Service {
	ordinary := newBudget(false)
	s := &Service{
		cfg: cfg, tasks: task.NewGroup(ctx), peers: map[peer.ID]*peerLimits{},
		workers: make(semaphore, min(max(runtime.GOMAXPROCS(0)/2, 1), maxWorkers)), aheadSlots: make(semaphore, maxAhead),
		leading: lane{make(semaphore, maxLeadingGatherings), newBudget(true)},
		live:    lane{make(semaphore, maxLiveGatherings), ordinary},
		other:   lane{make(semaphore, maxOtherGatherings), ordinary},
	}
	handlers.Set(cfg.Host, ProtocolID(cfg.First), func(stream network.Stream) {
		s.tasks.Do(func() { s.serve(stream) })
		_ = stream.Reset()
	})
	return s
}

// Open gives the service the node's store, and reads the home's chain. It is safe to repeat after an error.
func (s *Service) Open(st *store.Store) (err error) {
	s.store = st
	s.chain, err = openChain(s.cfg.Dir, s.cfg.Identity, st)
	return err
}

// SetPosition tells the service the node's position. It may be called only after Open.
func (s *Service) SetPosition(at Position) {
	at.over = make(chan struct{})
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.position == nil {
		s.tasks.Go(s.collect)
	} else {
		close(s.position.over)
	}
	s.position = &at
}

// Close ends all streams and calls. It does not close the store.
func (s *Service) Close() {
	s.tasks.Stop(nil)
	handlers.Remove(s.cfg.Host, ProtocolID(s.cfg.First))
	s.tasks.Wait()
}

// at returns the latest position, or nil before the first.
func (s *Service) at() *Position {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.position
}

// bind returns a context that also ends with the service.
func (s *Service) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	disarm := context.AfterFunc(s.tasks.Context(), cancel)
	return ctx, func() {
		disarm()
		cancel()
	}
}

// awaitEpoch returns the position once this node runs the store's latest epoch, and waits for no link that its
// proofs would need. Both take a moment after a change of members.
func (s *Service) awaitEpoch(ctx context.Context) (*Position, error) {
	var timeout <-chan time.Time
	for {
		at := s.at()
		switch {
		case at.Left:
			return nil, fmt.Errorf("%w, so nobody signs for it; ask at another member", change.ErrLeft)
		case at.Group.Epoch() == s.store.Summary().Epoch && !at.Chain.Blocks:
			return at, nil
		case timeout == nil:
			timeout = time.After(gatherTimeout)
		}
		select {
		case <-at.over:
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-timeout:
			if !at.Chain.Blocks {
				return nil, fmt.Errorf("%w: this node is still moving to the next epoch", ErrTooFewSigners)
			}
			return nil, fmt.Errorf("%w: this node cannot show yet how its epoch follows from the earlier ones, and waits for %s",
				ErrTooFewSigners, display.List(s.namesOf(at.Chain.For)))
		}
	}
}

// namesOf returns the names of present or former members.
func (s *Service) namesOf(ids []peer.ID) (names []string) {
	c := s.store.Membership()
	for _, id := range ids {
		author, _ := c.Author(id)
		names = append(names, c.Roster[author].Name)
	}
	slices.Sort(names)
	return names
}

func (s *Service) self() peer.ID { return s.cfg.Identity.ID() }

func (s *Service) isConnected(id peer.ID) bool {
	return s.cfg.Host.Network().Connectedness(id) == network.Connected
}

// A semaphore limits how many goroutines do something at once. They get their turns in the order of asking.
type semaphore chan struct{}

func (s semaphore) acquire(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s semaphore) tryAcquire() bool {
	select {
	case s <- struct{}{}:
		return true
	default:
		return false
	}
}

func (s semaphore) release() { <-s }
