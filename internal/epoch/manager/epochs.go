package manager

import (
	"sync/atomic"

	"github.com/bcrb-net/bcrb/internal/engine"
	"github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// An epoch is an epoch whose engine is running. The engine of an ended epoch only serves slow members.
type epoch struct {
	store       *store.Epoch
	engine      *engine.Engine
	stopServing func() // stops serving the key certificate
}

func (e *epoch) close() {
	e.stopServing()
	e.engine.Close()
}

func (mgr *Manager) startEngine(ring *keys.Keyring) error {
	net, err := mgr.networkOf(ring.Group())
	if err != nil {
		return err
	}
	e := &epoch{store: mgr.store.Epoch(ring.Group().Epoch())}
	var started atomic.Pointer[engine.Engine] // atomic, since fail may be called before Start returns
	s := mgr.store
	fail := func(err error) {
		finished := started.Load() != nil && started.Load().Outcome() != nil
		if core.IsUnprovenClaim(err, ring.Group().Epoch(), finished, s.Membership()) {
			log.Warn("members of an ended epoch claim that this node lacks their data, which is ignored")
			return
		}
		mgr.cfg.Fail(err)
	}
	e.engine, err = engine.Start(mgr.tasks.Context(), engine.Config{
		Keyring: ring, Store: e.store, Outbox: mgr.cfg.Outbox, Meters: mgr.cfg.Meters, Faults: mgr.cfg.Faults, MemberRate: mgr.cfg.MemberRate,
		Host: net.Host(), SharedHost: mgr.cfg.SharedHost, Connect: net.Connect, Changed: mgr.woken, Fail: fail,
	})
	if err != nil {
		return err
	}
	started.Store(e.engine)
	// Serve the key certificate of epoch 0, so that members that missed the end of the first ceremony can
	// finish it. The certificates of later epochs travel in notices.
	e.stopServing = func() {}
	if ring.Group().Epoch() == 0 {
		e.stopServing = net.ServeCertificate(ring.Certificate())
	}
	mgr.epochs[ring.Group().Epoch()] = e
	return nil
}
