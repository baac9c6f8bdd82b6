package keeper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/change"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// An epoch is one whose engine is running, if only to serve.
type epoch struct {
	ring        *keys.Keyring
	store       *store.Epoch
	engine      *engine.Engine
	held        []keys.GroupID // the mandates that the engine has been told of
	stopServing func()         // the certificate
}

func (e *epoch) hold(ctx context.Context, mandates []keys.GroupID) error {
	for _, id := range mandates {
		if slices.Contains(e.held, id) {
			continue
		}
		if err := e.engine.Hold(ctx, id); err != nil {
			return err
		}
		e.held = append(e.held, id)
	}
	return nil
}

func (e *epoch) close() {
	e.stopServing()
	e.engine.Close()
}

func (k *Keeper) runEpoch(ring *keys.Keyring) error {
	net, err := k.networkOf(ring.Group())
	if err != nil {
		return err
	}
	e := &epoch{ring: ring, store: k.store.Epoch(ring.Group().Epoch())}
	var started atomic.Pointer[engine.Engine] // which may fail before Start has returned
	s := k.store
	fail := func(err error) {
		finished := started.Load() != nil && started.Load().Outcome() != nil
		k.failUnlessHearsay(err, finished || ring.Group().Epoch() < s.Chronicle().Latest())
	}
	e.engine, err = engine.Start(k.tasks.Context(), engine.Config{
		Keyring: ring, Store: e.store, Outbox: k.cfg.Outbox, Meters: k.cfg.Meters, Faults: k.cfg.Faults, MemberRate: k.cfg.MemberRate,
		Host: net.Host(), SharedHost: k.cfg.SharedHost, Connect: net.Connect, Changed: k.woken, Fail: fail,
	})
	if err != nil {
		return err
	}
	started.Store(e.engine)
	// Members that missed the end of the first ceremony can then finish it. A successor's
	// certificate travels in notices.
	e.stopServing = func() {}
	if ring.Group().Epoch() == 0 {
		e.stopServing = net.ServeCertificate(ring.Certificate())
	}
	k.epochs[ring.Group().Epoch()] = e
	return nil
}

// failUnlessHearsay is what an epoch's engine calls to stop the node. The members of an ended
// epoch may all have left since, so their word that we lack their frames counts for nothing.
// The store has delivered that epoch whole. A proof still counts, as only we can make one.
func (k *Keeper) failUnlessHearsay(err error, ended bool) {
	if _, hearsay := errors.AsType[*wire.Refusal](err); hearsay && ended {
		log.Warn("members of an ended epoch claim that this node lacks their data, which is ignored")
		return
	}
	k.cfg.Fail(err)
}

// advance steps into the successor. The one write to the store is the step; a crash
// before it leaves the old epoch finished, and after it resume does the rest.
func (k *Keeper) advance(start *change.Start) error {
	k.stopCeremony()
	old := k.epochs[k.group.Epoch()]
	if _, staying := start.Group.Number(k.self()); !staying {
		log.Infow("this member has left", "epoch", k.group.Epoch())
		return k.store.Advance(start.Group, old.engine.Outcome().Cut)
	}
	next, err := k.keysOf(start.Proof)
	if err != nil {
		return err
	}
	if old == nil {
		if k.store, err = k.cfg.CreateStore(start.Group, start.Outcome); err != nil {
			return err
		}
		k.useHistory()
	} else {
		if err := k.persist(func() error { return home.KeepEpoch(k.cfg.Dir, old.ring) }); err != nil {
			return err
		}
		if err := k.store.Advance(start.Group, old.engine.Outcome().Cut); err != nil {
			return err
		}
	}
	if err := k.switchTo(next); err != nil {
		return err
	}
	return k.tidyHome()
}

type epochKeys struct {
	ring  *keys.Keyring
	share *keys.Share
}

// keysOf joins a successor's certificate to the share that we signed for.
func (k *Keeper) keysOf(p change.Proof) (next epochKeys, err error) {
	var saved []byte
	err = k.persist(func() (err error) {
		saved, err = os.ReadFile(home.SuccessorFile(k.cfg.Dir, p.Group))
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		err = dkg.ErrShareLost
	}
	if err == nil {
		next.share, err = dkg.SignedShare(k.cfg.Identity, p.Group, saved)
	}
	if err == nil {
		next.ring, err = keys.NewKeyring(k.cfg.Identity, k.withOurAddrs(p.Group), p.Certificate, next.share)
	}
	if err != nil {
		return next, fmt.Errorf("starting epoch %d: %w", p.Group.Epoch(), err)
	}
	return next, nil
}

// withOurAddrs carries over the addresses in our own group file. A proposal's addresses are
// no part of its ID, so whoever passed it on may have changed them; and ours say where we listen.
func (k *Keeper) withOurAddrs(g *keys.Group) *keys.Group {
	ours := k.group
	if k.cfg.Store == nil && len(k.epochs) == 0 {
		ours = k.cfg.Group
	}
	for _, known := range ours.Members() {
		member, listed := g.Number(known.ID)
		if !listed {
			continue
		}
		if known.ID != k.self() {
			known.Addrs = append(known.Addrs, g.Member(member).Addrs...)
		}
		merged, err := g.WithAddrs(member, known.Addrs)
		if err != nil { // they are too many together
			number, _ := ours.Number(known.ID)
			merged, _ = g.WithAddrs(member, ours.Member(number).Addrs)
		}
		g = merged
	}
	return g
}

func (k *Keeper) switchTo(next epochKeys) error {
	err := k.persist(func() error { return home.Switch(k.cfg.Dir, next.ring.Group(), next.ring.Certificate(), next.share) })
	if err != nil {
		return err
	}
	log.Infow("a new epoch starts", "epoch", next.ring.Group().Epoch(), "members", next.ring.Group().Size())
	k.switchedAt = time.Now()
	return k.enter(next.ring)
}

func (k *Keeper) enter(ring *keys.Keyring) error {
	if err := k.persist(func() error { return home.Unmark(k.cfg.Dir) }); err != nil {
		return err
	}
	k.group, k.ceremony = ring.Group(), nil
	clear(k.failed)
	return k.runEpoch(ring)
}

// letGo deletes the ended epochs that nobody needs, and ends what a leaver no longer does.
func (k *Keeper) letGo(unsettled []uint64, view change.View) error {
	if k.store == nil {
		return nil
	}
	dropped := false
	for number, e := range k.epochs {
		ended := number < k.store.Chronicle().Latest() || view.Dismissed
		if ended && !slices.Contains(unsettled, number) {
			e.close()
			delete(k.epochs, number)
			dropped = true
		}
	}
	for _, number := range k.store.Kept() {
		if !slices.Contains(unsettled, number) {
			if err := k.store.Delete(number); err != nil {
				return err
			}
			log.Infow("an ended epoch is deleted", "epoch", number)
			dropped = true
		}
	}
	if view.Role == change.Leaver {
		k.cfg.Outbox.Close(change.ErrLeft)
	}
	if view.Released && k.stopServing != nil {
		k.released.Raise()
		k.stopServing()
		k.stopServing, dropped = nil, true
		if err := k.persist(func() error { return home.DropShare(k.cfg.Dir) }); err != nil {
			return err
		}
	}
	if !dropped {
		return nil
	}
	return k.tidyHome()
}

// tidyHome closes the networks and removes the files of epochs that are over, and the
// secrets of proposals that they ended.
func (k *Keeper) tidyHome() error {
	k.closeSpareNetworks()
	var open []*keys.Group
	for _, n := range k.networks {
		open = append(open, n.group)
	}
	return k.persist(func() error {
		return cmp.Or(
			home.DropEpochs(k.cfg.Dir, k.store.Kept()),
			home.DropSuccessors(k.cfg.Dir, k.store.Chronicle().Latest()),
			home.DropAddresses(k.cfg.Dir, open))
	})
}
