package node

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/epoch/manager"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

// open sets up the parts of a node: its store, its network, its epoch manager and its metrics. The home is
// already locked, so a second node on the same home fails before it touches a file or a port. If open fails,
// shutDown closes the parts that were set up so far.
func (n *Node) open(ctx context.Context, s *settings) (err error) {
	file, err := home.ReadConfig(n.home)
	if err != nil {
		return err
	}
	if n.retain, err = s.retainLimit(file); err != nil {
		return err
	}
	group, err := n.prepareHome(s)
	if err != nil {
		return err
	}
	// If the home has run before, open its store first. A home that must not run again is then refused before
	// any port is opened.
	if exists(n.home, home.StartedFile) {
		if n.store, err = n.reopenStore(s, group); err != nil {
			return err
		}
	}
	if n.network, err = n.startNetwork(ctx, s.networkConfig(file), group); err != nil {
		return err
	}
	metrics := newMetrics(group, n.identity, n.Status)
	n.manager, err = manager.New(n.ctx, manager.Config{
		Dir: n.home, Identity: n.identity, Group: group, Network: n.network, SharedHost: s.network.Host != nil,
		AutoRejoin: valueOr(s.autoRejoin, !file.NoAutoRejoin), MemberRate: valueOr(s.memberRate, file.MemberRate),
		Outbox: n.outbox, Meters: metrics.meters, Faults: &n.faults, Fail: n.fail,
	})
	if err != nil {
		return n.explain(err)
	}
	first, err := n.join(ctx, s.join, group)
	if err != nil {
		return err
	}
	if n.store == nil {
		// While the process lacks file descriptors, openStore keeps waiting, and only halting the node ends
		// that wait. So halt the node if the caller's context ends meanwhile.
		disarm := context.AfterFunc(ctx, func() { n.halt(ctx.Err()) })
		defer func() {
			if !disarm() {
				err = ctx.Err()
			}
		}()
		if n.store, err = openStore(n.home, n.storeOptions(s, first)); err != nil {
			return err
		}
	}
	if err := n.manager.Run(n.store); errors.Is(err, home.ErrNotJoined) {
		return lostKeyError(n.home)
	} else if err != nil {
		return n.explain(err)
	}
	n.unregister, err = register(s.registry, metrics)
	return err
}

// prepareHome completes the file changes that a crash interrupted, and returns the group to run in.
func (n *Node) prepareHome(s *settings) (*keys.Group, error) {
	if err := home.Recover(n.home); err != nil {
		return nil, withAdvice(err)
	}
	home.ProtectSecrets(n.home)
	group, err := s.join.group(n.home, n.identity)
	if err != nil {
		return nil, err
	}
	return group, withAdvice(checkFiles(n.home, group))
}

// checkFiles looks for files of the home that cannot be rewritten, before anything depends on rewriting them.
// If the key files are read-only at a present member, checkFiles only logs a warning, because the node need
// not write them until the next change of members. At a newcomer or a rejoining member it returns an error,
// because that node must write its keys before it can run.
func checkFiles(dir string, group *keys.Group) error {
	if err := home.CheckChangesFile(dir); err != nil {
		return err
	}
	if err := home.CheckKeyFiles(dir); err != nil {
		if awaitsEpoch(dir, group) {
			return err
		}
		log.Error(err)
	}
	return home.PrepareGroupFile(dir, group)
}

// awaitsEpoch reports whether the home is that of a newcomer or a rejoining member.
func awaitsEpoch(dir string, group *keys.Group) bool {
	return !exists(dir, home.StartedFile) && (home.IsMarkedToRejoin(dir) || group.Epoch() > 0 && !hasKey(dir))
}

// reopenStore opens the store of a home that has run. It checks the keys first, so that a home with damaged
// keys is refused before its store is migrated.
func (n *Node) reopenStore(s *settings, group *keys.Group) (*store.Store, error) {
	if _, err := home.ReadKeyring(n.home); err != nil && !errors.Is(err, home.ErrNotJoined) {
		return nil, err
	}
	return openStore(n.home, n.storeOptions(s, &manager.FirstEpoch{Group: group}))
}

func (n *Node) storeOptions(s *settings, first *manager.FirstEpoch) store.Options {
	return store.Options{
		FS: s.fs, Group: first.Group, Outcome: first.Outcome, Member: n.ID(), Retain: n.retain, Stop: n.ctx.Done(), Progress: s.migrating,
	}
}

func (n *Node) startNetwork(ctx context.Context, cfg bootstrap.Config, group *keys.Group) (*bootstrap.Network, error) {
	cfg.Identity, cfg.Group, cfg.AddressFile = n.identity, group, home.AddressFile(n.home, group)
	return bootstrap.Start(ctx, cfg)
}

// join gets the home its key share, if it has none yet, and returns the epoch at which a new store would
// begin. A founding member gets its share from the group's first key ceremony. A newcomer or a rejoining
// member gets it from the ceremony of a proposal, and then also waits until the group has adopted that
// proposal.
func (n *Node) join(ctx context.Context, j joinSettings, group *keys.Group) (first *manager.FirstEpoch, err error) {
	if !awaitsEpoch(n.home, group) {
		if group.Epoch() == 0 && (n.store == nil || exists(n.home, home.ShareFile)) {
			err = j.finishJoining(ctx, n.home, group, n.network)
		}
		return &manager.FirstEpoch{Group: group}, err
	}
	if !home.IsMarkedToRejoin(n.home) && group.Predecessor() == nil {
		return nil, fmt.Errorf("%s lacks its former members; join with a whole copy", filepath.Join(n.home, home.GroupFile))
	}
	switch first, err = n.manager.Join(ctx, j.progress); {
	case err == nil:
		return first, nil
	case ctx.Err() != nil:
		return nil, fmt.Errorf("this member has not started its epoch yet, and goes on waiting at the next start: %w", ctx.Err())
	}
	return nil, n.explain(err)
}

// register adds the metrics to the registry. If the registry is nil, it does nothing and returns a nil
// unregister.
func register(registry prometheus.Registerer, metrics prometheus.Collector) (unregister func(), err error) {
	if registry == nil {
		return nil, nil
	}
	if err := registry.Register(metrics); err != nil {
		return nil, err
	}
	return func() { registry.Unregister(metrics) }, nil
}
