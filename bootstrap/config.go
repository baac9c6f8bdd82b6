package bootstrap

import (
	"errors"
	"fmt"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

// Config says who we are and how to reach the group. Identity and Group are required.
type Config struct {
	Identity *keys.Identity
	Group    *keys.Group

	// Host is the application's own host, which must use Identity's key. This package never closes or
	// reconfigures it, and does not filter its connections, so Listen, Announce, MDNS and Relay must be
	// unset. If Host is nil, Start makes a host that accepts only members.
	Host host.Host
	// PubSub is the application's pubsub router on Host. If it is nil, the group runs its own router, which
	// does not interfere with the application's pubsub protocols.
	PubSub *pubsub.PubSub

	// Listen holds the addresses to listen on. The default is the ports of our own addresses in Group and
	// Announce. If there are none of those, it is any free port.
	Listen []ma.Multiaddr
	// Announce holds addresses that lead here but belong to no local interface,
	// such as a forwarded port or a DNS name.
	Announce []ma.Multiaddr
	// Peers holds more addresses of members, each ending in /p2p/ID. In epoch 0 every ID must be a member's.
	// In later epochs any ID is accepted, and its address is used whenever that peer may be dialled.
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
	if err := checkListed(c.Identity, c.Group); err != nil {
		return err
	}
	if err := c.checkPeers(); err != nil {
		return err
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

func (c Config) checkPeers() error {
	for _, a := range c.Peers {
		transport, id := peer.SplitAddr(a)
		if id == "" || len(transport) == 0 {
			return fmt.Errorf("peer %q needs an address and a member's ID, as in /ip4/192.0.2.1/tcp/4001/p2p/ID", a)
		}
		if err := textfile.CheckTransport(a); err != nil {
			return fmt.Errorf("peer %w", err)
		}
		// Check this only in epoch 0. Later, the setting may name a member that has left, and that must not
		// stop the node.
		if _, ok := c.Group.Number(id); !ok && c.Group.Epoch() == 0 {
			return fmt.Errorf("peer %s is not a member of group %q: check its ID against the group file", a, c.Group.Name())
		}
	}
	return nil
}

func checkListed(id *keys.Identity, g *keys.Group) error {
	if _, ok := g.Number(id.ID()); !ok {
		return fmt.Errorf("%s (%s) is not a member of group %q: use a group file that lists it", id.Name(), id.ID(), g.Name())
	}
	return nil
}
