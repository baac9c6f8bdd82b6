package keeper

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
)

const ceremonyRetry = time.Second

// A ceremony makes a successor's key, beside the running epoch.
type ceremony struct {
	group    *keys.Group
	tasks    *task.Group // nil once it has been stopped
	progress bootstrap.CeremonyProgress
}

// attend makes g's ceremony the one that runs, or none if g is nil.
func (k *Keeper) attend(g *keys.Group) error {
	if c := k.ceremony; g != nil && c != nil && c.tasks != nil && c.group.ID() == g.ID() {
		return nil
	}
	k.stopCeremony()
	if g == nil || k.failed[g.ID()] != nil {
		return nil
	}
	net, err := k.networkOf(g)
	if err != nil {
		return err
	}
	c := &ceremony{group: g, tasks: task.NewGroup(k.tasks.Context())}
	k.ceremony = c
	k.closeSpareNetworks()
	own := c.tasks
	k.tasks.Go(func() { own.Do(func() { k.hold(own.Context(), net, c) }) })
	return nil
}

// checkCeremony tells the machine if the running ceremony has come to two keys.
func (k *Keeper) checkCeremony() {
	c := k.ceremony
	if c != nil && c.tasks != nil && slices.ContainsFunc(c.progress.Waiting, func(m bootstrap.AwaitedMember) bool { return m.Reason == dkg.SignedAnotherKey }) {
		k.machine.KeysDiffer(c.group)
	}
}

// stopCeremony waits, so that the state's file is ours afterwards. The network stays, as
// that successor may well be the next epoch.
func (k *Keeper) stopCeremony() {
	if c := k.ceremony; c != nil && c.tasks != nil {
		c.tasks.Stop(nil)
		c.tasks.Wait()
		c.tasks = nil
	}
}

// hold runs on a goroutine of its own. No failure of a ceremony stops a running group.
func (k *Keeper) hold(ctx context.Context, net *bootstrap.Network, c *ceremony) {
	tell := func(event func() error) { _ = k.post(ctx, event) } // fails only if the ceremony is no longer wanted
	cfg := bootstrap.CeremonyConfig{StateFile: home.SuccessorFile(k.cfg.Dir, c.group), Progress: func(p bootstrap.CeremonyProgress) {
		tell(func() error {
			c.progress = p
			return nil
		})
	}}
	if k.awaitWritableKeys(ctx, c.group, cfg.Progress) != nil {
		return
	}
	for {
		cert, _, err := net.HoldCeremony(ctx, cfg)
		_, badDeal := errors.AsType[*dkg.BadDealError](err)
		switch {
		case err == nil:
			tell(func() error {
				k.machine.Certify(c.group.ID(), cert)
				return nil
			})
			return
		case badDeal || errors.Is(err, dkg.ErrShareLost) || errors.Is(err, dkg.ErrBadState):
			tell(func() error { return k.giveUp(c.group, err) })
			return
		case task.Sleep(ctx, ceremonyRetry) != nil:
			return
		}
		log.Errorw("the key ceremony of a proposal is held up", "proposal", c.group.Fingerprint(), "err", err)
	}
}

// awaitWritableKeys keeps this member from dealing while it could not store the new keys.
func (k *Keeper) awaitWritableKeys(ctx context.Context, g *keys.Group, report func(bootstrap.CeremonyProgress)) error {
	for first := true; ; first = false {
		err := home.CheckKeyFiles(k.cfg.Dir)
		if err == nil {
			return nil
		}
		if first {
			log.Errorw("the key ceremony of a proposal is held up", "proposal", g.Fingerprint(), "err", err)
			report(bootstrap.CeremonyProgress{
				Group: g.Name(), Fingerprint: g.Fingerprint(), Members: g.Size(),
				Waiting: []bootstrap.AwaitedMember{{Name: k.cfg.Identity.Name(), Reason: display.Escape(err.Error())}},
			})
		}
		if err := task.Sleep(ctx, ceremonyRetry); err != nil {
			return err
		}
	}
}

// giveUp ends only a newcomer whose operator asked for that very ceremony.
func (k *Keeper) giveUp(g *keys.Group, cause error) error {
	if k.store == nil && g.ID() == k.cfg.Group.ID() {
		return cause
	}
	log.Errorw("the key ceremony of a proposal has failed", "proposal", g.Fingerprint(), "err", cause)
	k.failed[g.ID()] = cause
	return nil
}
