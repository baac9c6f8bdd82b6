package manager

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/epoch/manager/core"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

const ceremonyRetry = time.Second

// A ceremony is the key ceremony of a successor. It runs while the present epoch goes on.
type ceremony struct {
	group      *keys.Group
	wasOrdered bool // as in [bootstrap.CeremonyConfig]
	tasks      *task.Group
	progress   atomic.Pointer[bootstrap.CeremonyProgress] // the latest, and never nil
}

func (mgr *Manager) startCeremony(g *keys.Group) error {
	net, err := mgr.networkOf(g)
	if err != nil {
		return err
	}
	c := &ceremony{group: g, tasks: task.NewGroup(mgr.tasks.Context())}
	c.wasOrdered = mgr.store != nil && mgr.store.Membership().WasOrdered()
	c.progress.Store(new(bootstrap.CeremonyProgress))
	mgr.ceremony = c
	mgr.tasks.Go(func() { c.tasks.Do(func() { mgr.runCeremony(c.tasks.Context(), net, c) }) })
	return nil
}

func (c *ceremony) stop() {
	c.tasks.Stop(nil)
	c.tasks.Wait()
}

func (c *ceremony) report() core.CeremonyReport {
	differs := func(m bootstrap.AwaitedMember) bool { return m.Reason == dkg.SignedAnotherKey }
	return core.CeremonyReport{TwoKeys: slices.ContainsFunc(c.progress.Load().Waiting, differs)}
}

// runCeremony runs the ceremony on its own goroutine, and posts the result to the core. The post fails only
// if the ceremony has been stopped.
func (mgr *Manager) runCeremony(ctx context.Context, net *bootstrap.Network, c *ceremony) {
	cfg := bootstrap.CeremonyConfig{StateFile: home.SuccessorFile(mgr.cfg.Dir, c.group), WasOrdered: c.wasOrdered, Progress: func(p bootstrap.CeremonyProgress) {
		c.progress.Store(&p)
		mgr.woken.Raise()
	}}
	if mgr.awaitWritableKeys(ctx, c.group, cfg.Progress) != nil {
		return
	}
	for {
		cert, _, err := net.HoldCeremony(ctx, cfg)
		_, badDeal := errors.AsType[*dkg.BadDealError](err)
		switch {
		case err == nil:
			_ = mgr.post(ctx, core.CeremonyDone{Successor: c.group.ID(), Certificate: cert})
			return
		case badDeal || errors.Is(err, dkg.ErrShareLost) || errors.Is(err, dkg.ErrBadState):
			_ = mgr.post(ctx, core.CeremonyFailed{Successor: c.group.ID(), Err: err})
			return
		case task.Sleep(ctx, ceremonyRetry) != nil:
			return
		}
		log.Errorw("the key ceremony of a proposal is held up", "proposal", c.group.Fingerprint(), "err", err)
	}
}

// awaitWritableKeys waits until the home's key files can be replaced. This member must not take part in a
// ceremony while it could not store the resulting keys.
func (mgr *Manager) awaitWritableKeys(ctx context.Context, g *keys.Group, report func(bootstrap.CeremonyProgress)) error {
	for first := true; ; first = false {
		err := home.CheckKeyFiles(mgr.cfg.Dir)
		if err == nil {
			return nil
		}
		if first {
			log.Errorw("the key ceremony of a proposal is held up", "proposal", g.Fingerprint(), "err", err)
			report(bootstrap.CeremonyProgress{
				Group: g.Name(), Fingerprint: g.Fingerprint(), Members: g.Size(),
				Waiting: []bootstrap.AwaitedMember{{Name: mgr.cfg.Identity.Name(), Reason: display.Escape(err.Error())}},
			})
		}
		if err := task.Sleep(ctx, ceremonyRetry); err != nil {
			return err
		}
	}
}
