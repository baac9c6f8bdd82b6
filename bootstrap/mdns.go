package bootstrap

import (
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/discovery/mdns"
	ma "github.com/multiformats/go-multiaddr"
)

const mdnsService = "_bcrb._udp"

func (n *Network) checkMDNS() error {
	if n.cfg.MDNS && !slices.ContainsFunc(n.plan.required, leavesMachine) {
		return fmt.Errorf("mDNS is of no use on %s: listen on an address that the local network reaches, such as /ip4/0.0.0.0/tcp/0", n.plan.required[0])
	}
	return nil
}

// keepMDNS does not give up on a machine that has no network yet: it waits for one.
func (n *Network) keepMDNS() {
	for n.ctx.Err() == nil {
		n.runMDNS()
	}
}

// runMDNS advertises and browses until our addresses change, since the service
// knows only those that it started with. It also starts afresh now and then while a
// member is missing, because a browser asks ever more rarely.
func (n *Network) runMDNS() {
	addrs := shareable(n.interfaceAddrs())
	service := mdns.NewMdnsService(advertisedHost{n.host, addrs}, mdnsService, mdnsListener{n})
	defer service.Close()
	err := service.Start()
	if err != nil {
		log.Warnw("mDNS is not running yet", "err", err)
	}
	serial, started := n.book.get(n.self).serial, time.Now()
	ticker := time.NewTicker(upkeepInterval)
	defer ticker.Stop()
	for n.book.get(n.self).serial == serial {
		select {
		case <-n.ctx.Done():
			return
		case now := <-ticker.C:
			if now.Sub(started) >= exchangeInterval && (err != nil || n.missesSomeone()) {
				return
			}
		}
	}
}

type mdnsListener struct{ *Network }

// HandlePeerFound notes a hint. Anyone on the network can forge one, so it only adds
// to the addresses that we dial, and the handshake shows who is there.
func (l mdnsListener) HandlePeerFound(found peer.AddrInfo) {
	member, ok := l.group.Number(found.ID)
	if !ok {
		return
	}
	addrs := shareable(slices.DeleteFunc(found.Addrs, func(a ma.Multiaddr) bool { return !isTCPOrQUIC(a) }))
	c := l.members[member]
	c.mu.Lock()
	defer c.mu.Unlock()
	c.nearby = addrs
	c.moved.Store(true) // dialled at the next tick, so a flood of hints sets no pace
}

// advertisedHost shows the mDNS service our present addresses, not the host's cached ones.
type advertisedHost struct {
	host.Host
	addrs []ma.Multiaddr
}

func (h advertisedHost) Network() network.Network {
	return advertisedNetwork{h.Host.Network(), h.addrs}
}

type advertisedNetwork struct {
	network.Network
	addrs []ma.Multiaddr
}

func (n advertisedNetwork) InterfaceListenAddresses() ([]ma.Multiaddr, error) { return n.addrs, nil }
