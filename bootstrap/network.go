// Package bootstrap brings the members of a group together: it makes the libp2p
// host, finds the members, and holds the key ceremony.
//
// A member is dialled at the addresses in the group file, in [Config.Peers] and
// in its latest signed address record. Records spread over a pubsub topic as they
// change, and a node fetches those that it missed from any member it can reach.
// So one reachable member is enough, and no outside service is ever asked.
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
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/keys"
)

var log = logging.Logger("bcrb/bootstrap")

// Config says who we are and how to reach the group. Identity and Group are required.
type Config struct {
	Identity *keys.Identity
	Group    *keys.Group

	// Host is the application's own host, made with Identity's key. It is never
	// closed, gated or reconfigured, so Listen, Announce, MDNS and Relay must be
	// unset. If Host is nil, Start makes one that admits members only.
	Host host.Host
	// PubSub is the application's router on Host. If it is nil, the group runs one
	// of its own, which leaves the application's pubsub protocols alone.
	PubSub *pubsub.PubSub

	// Listen defaults to the ports of our addresses in Group and Announce, and
	// without those to any free port.
	Listen []ma.Multiaddr
	// Announce holds addresses that lead here but belong to no local interface,
	// such as a forwarded port or a DNS name.
	Announce []ma.Multiaddr
	// Peers holds more addresses of members, each ending in /p2p/ID.
	Peers []ma.Multiaddr

	// MDNS looks for members on the local network.
	MDNS bool
	// Relay carries connections between members that cannot reach each other.
	Relay bool

	// AddressFile, if set, keeps the members' address records across restarts.
	AddressFile string
}

func (c Config) check() error {
	if c.Identity == nil || c.Group == nil {
		return errors.New("bootstrap needs both an identity and a group")
	}
	id := c.Identity.ID()
	if _, ok := c.Group.Number(id); !ok {
		return fmt.Errorf("%s (%s) is not a member of group %q: use a group file that lists it", c.Identity.Name(), id, c.Group.Name())
	}
	if c.Host == nil {
		if c.PubSub != nil {
			return errors.New("a pubsub router was given without its host: pass the host too")
		}
		return nil
	}
	if c.Host.ID() != id {
		return fmt.Errorf("the host is %s but the identity is %s: make the host with the identity's key", c.Host.ID(), id)
	}
	var setting string
	switch {
	case len(c.Listen) > 0:
		setting = "listen addresses"
	case len(c.Announce) > 0:
		setting = "announce addresses"
	case c.MDNS:
		setting = "mDNS"
	case c.Relay:
		setting = "relaying"
	default:
		return nil
	}
	return fmt.Errorf("%s cannot be set for an application's host: configure the host itself", setting)
}

// Network is one member's presence in one group. It is safe for concurrent use.
type Network struct {
	cfg      Config
	identity *keys.Identity
	group    *keys.Group
	host     host.Host
	plan     listenPlan // zero on an application's host
	self     int
	members  []*contact // by member number
	book     *book
	topic    *pubsub.Topic
	puncher  *holepunch.Service // nil on an application's host

	// turns holds a token for each dial in progress.
	turns chan struct{}
	// changed wakes the upkeep loop: a connection or a record is new.
	changed task.Signal

	// Owned by the upkeep loop.
	unpublished  bool      // our latest record has not gone out over pubsub
	meshingSince time.Time // since when it has had listeners

	tasks *task.Group
	ctx   context.Context // that of tasks, which ends with Close

	undo      []func() error // run by Close, last first
	closeOnce sync.Once
	closeErr  error
}

// Start listens and begins to look for the other members, without waiting for
// any. The context bounds only the start.
func Start(ctx context.Context, cfg Config) (*Network, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	members, err := newContacts(cfg.Group, cfg.Peers)
	if err != nil {
		return nil, err
	}
	n := &Network{
		cfg:      cfg,
		identity: cfg.Identity,
		group:    cfg.Group,
		host:     cfg.Host,
		members:  members,
		book:     openBook(cfg.Group, cfg.AddressFile),
		tasks:    task.NewGroup(context.Background()),
		turns:    make(chan struct{}, maxDials),
		changed:  task.NewSignal(),
	}
	n.self, _ = cfg.Group.Number(cfg.Identity.ID())
	n.ctx = n.tasks.Context()

	for _, step := range []func() error{
		n.startHost, n.protectMembers, n.watchMembers, n.startGossip, n.startRelay,
		n.checkMDNS, n.listen, n.refreshRecord, n.serveExchange, n.startPuncher,
	} {
		err = ctx.Err()
		if err == nil {
			err = step()
		}
		if err != nil {
			return nil, errors.Join(err, n.Close())
		}
	}
	if cfg.MDNS {
		n.tasks.Go(n.keepMDNS)
	}
	n.tasks.Go(n.upkeep)
	n.tasks.Go(func() { n.book.keepSaved(n.ctx) })
	return n, nil
}

// Host returns the host that the group runs on.
func (n *Network) Host() host.Host { return n.host }

// Addrs returns the addresses at which others can dial us, each ending in /p2p/ID.
func (n *Network) Addrs() []ma.Multiaddr {
	addrs := n.ownAddrs()
	for i, a := range addrs {
		addrs[i] = a.Encapsulate(p2pAddr(n.host.ID()))
	}
	return addrs
}

// Close stops all that Start began, and closes the host unless it is the
// application's. It is safe to repeat.
func (n *Network) Close() error {
	n.closeOnce.Do(func() {
		n.tasks.Stop(nil)
		for i := len(n.undo) - 1; i >= 0; i-- {
			n.closeErr = errors.Join(n.closeErr, n.undo[i]())
		}
		n.tasks.Wait()
		n.book.save()
	})
	return n.closeErr
}

func (n *Network) onClose(f func() error) { n.undo = append(n.undo, f) }

// goOnce starts f, unless the task that busy stands for is still running.
func (n *Network) goOnce(busy *atomic.Bool, f func()) bool {
	return busy.CompareAndSwap(false, true) && n.tasks.Go(func() {
		defer busy.Store(false)
		f()
	})
}

func (n *Network) ownsHost() bool { return n.cfg.Host == nil }

// scoped names a protocol, topic or tag. Groups that share a host share no name.
func (n *Network) scoped(name string) string {
	return "/bcrb/" + n.group.ID().String() + "/" + name
}

func (n *Network) isMember(id peer.ID) bool {
	_, ok := n.group.Number(id)
	return ok
}

// protectMembers keeps a connection manager from trimming the group's links.
func (n *Network) protectMembers() error {
	manager, tag := n.host.ConnManager(), n.scoped("member")
	for _, c := range n.members {
		manager.Protect(c.id, tag)
	}
	n.onClose(func() error {
		for _, c := range n.members {
			manager.Unprotect(c.id, tag)
		}
		return nil
	})
	return nil
}

// withdraw stops serving a protocol and ends its streams, on a host that may live on.
func (n *Network) withdraw(id protocol.ID) {
	handlers.Remove(n.host, id)
	for _, conn := range n.host.Network().Conns() {
		for _, s := range conn.GetStreams() {
			if s.Protocol() == id {
				_ = s.Reset()
			}
		}
	}
}
