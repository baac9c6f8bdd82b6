package node

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/keeper"
	"github.com/bcrb-net/bcrb/internal/format/chronicle"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// open takes the home's lock before anything else, so that a second copy stops before it
// touches a file or a port.
func (n *Node) open(ctx context.Context, dir string, s *settings) (err error) {
	if n.identity, err = home.ReadIdentity(dir); err != nil {
		return err
	}
	if dir, err = home.Absolute(dir); err != nil {
		return err
	}
	n.home = dir
	if !home.HasLock(ctx) {
		lock, err := home.Lock(dir)
		if err != nil {
			return withAdvice(err)
		}
		n.onStop(lock.Close)
	}
	file, err := home.ReadConfig(dir)
	if err != nil {
		return err
	}
	if n.retain, err = s.retainOver(file); err != nil {
		return err
	}
	if err := home.Recover(dir); err != nil {
		return withAdvice(err)
	}
	home.ProtectSecrets(dir)
	group, err := s.join.group(dir, n.identity)
	if err != nil {
		return err
	}
	if err := checkFiles(dir, group); err != nil {
		return withAdvice(err)
	}
	metrics := newMetrics(group, n.identity, n.Status)
	cfg := keeper.Config{
		Dir: dir, Identity: n.identity, Group: group, SharedHost: s.network.Host != nil, Progress: s.join.progress,
		AutoRejoin: valueOr(s.autoRejoin, !file.NoAutoRejoin), Outbox: n.outbox, Meters: metrics.meters, Faults: &n.faults, Fail: n.fail,
		MemberRate: valueOr(s.memberRate, file.MemberRate),
	}
	if err := n.prepare(ctx, &cfg, s, s.networkOver(file)); err != nil {
		return err
	}
	if err := n.startKeeper(ctx, cfg); err != nil {
		return err
	}
	return n.register(s.registry, metrics)
}

// checkFiles finds files that cannot be rewritten, before anything depends on that. A member
// can run with read-only keys until the next change, but one that waits for an epoch cannot.
func checkFiles(dir string, group *keys.Group) error {
	if err := home.CheckLedger(dir); err != nil {
		return err
	}
	if err := home.CheckKeyFiles(dir); err != nil {
		if awaitsEpoch(dir, group) {
			return err
		}
		log.Error(err)
	}
	return home.MendGroupFile(dir, group)
}

// awaitsEpoch reports whether the home is that of a newcomer or a rejoining member.
func awaitsEpoch(dir string, group *keys.Group) bool {
	return !exists(dir, home.StartedFile) && (home.IsMarked(dir) || group.Epoch() > 0 && !hasKey(dir))
}

// prepare gives cfg its network and, unless the home must wait for an epoch, its store.
func (n *Node) prepare(ctx context.Context, cfg *keeper.Config, s *settings, network bootstrap.Config) (err error) {
	dir, group := cfg.Dir, cfg.Group
	cfg.CreateStore = func(g *keys.Group, outcome *chronicle.Chronicle) (*store.Store, error) {
		opened, err := openStore(dir, store.Options{
			FS: s.fs, Group: g, Member: n.ID(), Retain: n.retain, Stop: n.ctx.Done(), Outcome: outcome, Progress: s.migrating,
		})
		n.opened.Store(opened)
		return opened, err
	}
	n.onStop(n.closeStore)
	started := exists(dir, home.StartedFile)
	if started { // a home that must not run is refused before its store is migrated or a port opened
		if _, err := home.ReadKeyring(dir); err != nil && !errors.Is(err, home.ErrNotJoined) {
			return err
		}
		if cfg.Store, err = cfg.CreateStore(group, nil); err != nil {
			return err
		}
	}
	network.Identity, network.Group, network.AddressFile = n.identity, group, home.AddressFile(dir, group)
	if cfg.Network, err = bootstrap.Start(ctx, network); err != nil {
		return err
	}
	n.onStop(cfg.Network.Close)

	if awaitsEpoch(dir, group) {
		return checkOutsider(dir, group)
	}
	if group.Epoch() == 0 && (!started || exists(dir, home.ShareFile)) {
		if err := s.join.finishJoining(ctx, dir, group, cfg.Network); err != nil {
			return err
		}
	}
	if !started {
		cfg.Store, err = cfg.CreateStore(group, nil)
	}
	return err
}

func checkOutsider(dir string, g *keys.Group) error {
	if !home.IsMarked(dir) && g.Predecessor() == nil {
		return fmt.Errorf("%s lacks its former members; join with a whole copy", filepath.Join(dir, home.GroupFile))
	}
	return nil
}

// startKeeper returns once the node is in an epoch.
func (n *Node) startKeeper(ctx context.Context, cfg keeper.Config) (err error) {
	n.keeper, err = keeper.Start(n.ctx, cfg)
	n.onStop(n.keeper.Close)
	if errors.Is(err, home.ErrNotJoined) {
		return lostKey(cfg.Dir)
	} else if err != nil {
		return n.explain(err)
	}
	for state := n.keeper.State(); state.Store == nil; state = n.keeper.State() {
		err := task.Await(ctx, n.ctx, state.Over)
		if ctx.Err() != nil {
			return fmt.Errorf("this member has not started its epoch yet, and goes on waiting at the next start: %w", ctx.Err())
		} else if err != nil {
			return err
		}
	}
	n.store = n.keeper.State().Store
	return nil
}

func (n *Node) register(registry prometheus.Registerer, metrics *metrics) error {
	if registry == nil {
		return nil
	}
	if err := registry.Register(metrics); err != nil {
		return err
	}
	n.onStop(func() error {
		registry.Unregister(metrics)
		return nil
	})
	return nil
}
