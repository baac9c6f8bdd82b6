// Package bootstrap connects the members of a group to each other. It creates the libp2p host, finds the
// members' addresses, and runs the key ceremony.
//
// A member is dialled at its addresses in the group file, in [Config.Peers] and in its latest address record.
// An address record is a list of addresses that the member has signed. Members publish their records on a
// pubsub topic when they change, and a node fetches the records that it missed from any member that it can
// reach. So one reachable member is enough to find the rest, and no outside service is ever used.
//
// A [Network] serves one epoch of a group. [Network.Beside] starts a network for another epoch on the same
// host.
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

// Network connects one member to the others, for one epoch of a group. It is safe for concurrent use.
type Network struct {
	lifecycle
	sharedHost *sharedHost
	group      *keys.Group
	self       int
	members    []*exchangePeer // by member number
	addrBook   *addrBook
	topic      *pubsub.Topic

	// changed wakes the maintain loop when there is a new connection.
	changed task.Signal

	// Only the maintain loop uses these fields.
	unpublished  bool      // our latest record has not gone out over pubsub
	meshingSince time.Time // since when the topic has had a subscriber

	closeOnce sync.Once
	closeErr  error
}

// An exchangePeer is the state of a network's exchanges of address records with one member.
type exchangePeer struct {
	id       peer.ID
	requests *rate.Limiter // limits how often the member may start an exchange
	// exchanging is set while an exchange that we started is running.
	exchanging atomic.Bool
	// newlyConnected is set by a new connection, until the maintain loop has considered an exchange.
	newlyConnected atomic.Bool
}

// Start starts listening and looking for the other members, and returns without waiting for them. The context
// applies only to the call, and not to the network's lifetime.
func Start(ctx context.Context, cfg Config) (*Network, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	s := newSharedHost(cfg)
	return s.open(ctx, cfg.Group, cfg.AddressFile, s.start)
}

// Beside starts a network for another epoch of the group, or for a proposed epoch, on the same host and with the
// same settings. That epoch must list us. The host keeps listening where it does now, even if g gives us other
// addresses. Addresses that one network learns are used by all.
//
// The host and its services stay open until the last of its networks is closed. Until then, Beside, Admit,
// Reach, Addrs and AddrsOf work on any of those networks, even a closed one.
func (n *Network) Beside(ctx context.Context, g *keys.Group, addressFile string) (*Network, error) {
	if g == nil || g.FirstID() != n.group.FirstID() {
		return nil, fmt.Errorf("only an epoch of group %q can run beside it: check the group file", n.group.Name())
	}
	if err := checkListed(n.sharedHost.cfg.Identity, g); err != nil {
		return nil, err
	}
	return n.sharedHost.open(ctx, g, addressFile)
}

// open starts a network for g. It adds g's members to the allowlist, runs the steps in first, and then starts
// the network's own services.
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
		p.newlyConnected.Store(true) // the member may be connected already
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

// Admit sets the peers that may connect and be dialled in addition to the members of the open networks. Each call
// replaces the previous list. If the host is our own, it disconnects all other peers. An admitted peer may use
// our relay only if its entry in peers has addresses, or if it was a member of the predecessor of an epoch whose
// network is open.
func (n *Network) Admit(peers []keys.Member) { n.sharedHost.admit(peers) }

// Connect makes one attempt to reach a member, directly or through a relay, within a time limit. It returns
// at once if the member is already connected. There is no backoff after a failure, so the caller must pace
// its attempts: about once a second, with jitter.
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

// AddrsOf returns the direct addresses of this node, or of any peer that [Network.Reach] accepts, without
// /p2p/ID. Addresses that the peer has signed come before configured ones.
func (n *Network) AddrsOf(id peer.ID) []ma.Multiaddr { return n.sharedHost.addrsOf(id) }

// Close stops everything that this network started. Closing the last network on a host also closes the host,
// unless it is the application's. It is safe to call Close more than once.
func (n *Network) Close() error {
	n.closeOnce.Do(func() {
		err := n.end()
		n.addrBook.save()
		n.closeErr = errors.Join(err, n.sharedHost.remove(n))
	})
	return n.closeErr
}

// scoped returns a name for a protocol, a topic or a tag. The name includes the epoch ID, so groups that
// share a host never use the same name.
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
