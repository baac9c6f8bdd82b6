// Package bootstrap brings the members of a group together: it makes the libp2p
// host, finds the members, and holds the key ceremony.
//
// A member is dialled at the addresses in the group file, in [Config.Peers] and
// in its latest signed address record. Records spread over a pubsub topic as they
// change, and a node fetches those that it missed from any member it can reach.
// So one reachable member is enough, and no outside service is ever asked.
//
// A [Network] serves one epoch. [Network.Beside] runs others on the same host.
package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/bootstrap")

// Network is one member's presence in one epoch of a group. It is safe for concurrent use.
type Network struct {
	lifecycle
	sharedHost *sharedHost
	group      *keys.Group
	self       int
	members    []*exchangePeer // by member number
	addrBook   *addrBook
	topic      *pubsub.Topic

	// changed wakes the upkeep loop: a connection is new.
	changed task.Signal

	// Owned by the upkeep loop.
	unpublished  bool      // our latest record has not gone out over pubsub
	meshingSince time.Time // since when it has had listeners

	closeOnce sync.Once
	closeErr  error
}

// A exchangePeer is a member as one with whom a network exchanges records.
type exchangePeer struct {
	id       peer.ID
	requests *rate.Limiter // the exchanges that it may ask of us
	// exchanging is set while we ask it.
	exchanging atomic.Bool
	// newlyConnected is set from a new connection until we have asked it.
	newlyConnected atomic.Bool
}

// Start listens and begins to look for the other members, without waiting for
// any. The context bounds only the start.
func Start(ctx context.Context, cfg Config) (*Network, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	s := newSharedHost(cfg)
	return s.open(ctx, cfg.Group, cfg.AddressFile, s.start)
}

// Beside starts another epoch of the group, or a proposed one, on the same host and
// with the same settings. The epoch must list us, but our addresses in it open no
// further ports. Addresses learned in one network serve for all.
//
// The host and what runs on it last until the last of these networks is closed. Until
// then Beside, Admit, Reach, Addrs and AddrsOf work through any of them, even a closed one.
func (n *Network) Beside(ctx context.Context, g *keys.Group, addressFile string) (*Network, error) {
	if g == nil || g.FirstID() != n.group.FirstID() {
		return nil, fmt.Errorf("only an epoch of group %q can run beside it: check the group file", n.group.Name())
	}
	if err := checkListed(n.sharedHost.cfg.Identity, g); err != nil {
		return nil, err
	}
	return n.sharedHost.open(ctx, g, addressFile)
}

// open starts a network. Its members are admitted before the given steps run.
func (s *sharedHost) open(ctx context.Context, g *keys.Group, addressFile string, first ...func() error) (*Network, error) {
	n := newNetwork(s, g, addressFile)
	if err := s.add(n); err != nil {
		return nil, err
	}
	for _, step := range append(first, n.joinTopic, n.protectMembers, n.refreshRecord, n.serveExchange) {
		err := ctx.Err()
		if err == nil {
			err = step()
		}
		if err != nil {
			return nil, errors.Join(err, n.Close())
		}
	}
	n.changed.Raise()
	n.tasks.Go(n.maintain)
	n.tasks.Go(func() { n.addrBook.keepSaved(n.ctx) })
	return n, nil
}

func newNetwork(s *sharedHost, g *keys.Group, addressFile string) *Network {
	n := &Network{lifecycle: newLifecycle(), sharedHost: s, group: g, addrBook: openAddrBook(g, addressFile), changed: task.NewSignal()}
	n.self, _ = g.Number(s.cfg.Identity.ID())
	for _, m := range g.Members() {
		p := &exchangePeer{id: m.ID, requests: rate.NewLimiter(rate.Every(maintenanceInterval/4), 2*burst)}
		p.newlyConnected.Store(true) // it may be connected already
		n.members = append(n.members, p)
	}
	return n
}

// Host returns the host that the group runs on.
func (n *Network) Host() host.Host { return n.sharedHost.host }

// Addrs returns the addresses at which others can dial us, each ending in /p2p/ID.
func (n *Network) Addrs() []ma.Multiaddr {
	addrs := n.sharedHost.ownAddrs()
	for i, a := range addrs {
		addrs[i] = a.Encapsulate(p2pAddr(n.Host().ID()))
	}
	return addrs
}

// Admit says who may connect and be dialled besides the members of the open networks,
// in place of what it said before. Our own host hangs up on all others. Our relay
// carries only those of them that have addresses here, or are members of an open
// network's predecessor.
func (n *Network) Admit(peers []keys.Member) { n.sharedHost.admit(peers) }

// Connect makes one bounded attempt to reach a member, directly or through a relay,
// and returns at once if it is connected. No failure delays the next attempt: the
// caller sets the pace, which should be about once a second, with jitter.
func (n *Network) Connect(ctx context.Context, member int) error {
	if member < 0 || member >= len(n.members) {
		return fmt.Errorf("no member %d in a group of %d", member, len(n.members))
	}
	return n.sharedHost.reach(ctx, n.ctx, n.members[member].id)
}

// Reach is like [Network.Connect], for a member of any open network or an admitted peer.
func (n *Network) Reach(ctx context.Context, id peer.ID) error {
	return n.sharedHost.reach(ctx, n.sharedHost.ctx, id)
}

// AddrsOf returns the direct addresses of a peer that [Network.Reach] takes, or our own,
// without /p2p/ID. Those that it has signed come before those that we were given.
func (n *Network) AddrsOf(id peer.ID) []ma.Multiaddr { return n.sharedHost.addrsOf(id) }

// Close stops all that this network began. The last one on a host also closes that,
// unless it is the application's. It is safe to repeat.
func (n *Network) Close() error {
	n.closeOnce.Do(func() {
		err := n.end()
		n.addrBook.save()
		n.closeErr = errors.Join(err, n.sharedHost.remove(n))
	})
	return n.closeErr
}

// scoped names a protocol, topic or tag. Groups that share a host share no name.
func scoped(group keys.GroupID, name string) string { return "/bcrb/" + group.String() + "/" + name }

func (n *Network) isMember(id peer.ID) bool {
	_, ok := n.group.Number(id)
	return ok
}

func (n *Network) connected(member int) bool { return n.sharedHost.connected(n.members[member].id) }

// protectMembers keeps a connection manager from trimming the group's links.
func (n *Network) protectMembers() error {
	manager, tag := n.Host().ConnManager(), scoped(n.group.ID(), "member")
	for _, m := range n.members {
		manager.Protect(m.id, tag)
	}
	n.onClose(func() error {
		for _, m := range n.members {
			manager.Unprotect(m.id, tag)
		}
		return nil
	})
	return nil
}
