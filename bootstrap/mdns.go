package bootstrap

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/zeroconf/v2"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// We use the same mDNS records as libp2p, under a service name of our own. We do not use libp2p's mDNS
// package, because it finds no peers and never closes unless both IPv4 and IPv6 have multicast.
const (
	mdnsService = "_bcrb._udp"
	mdnsDomain  = "local"
	mdnsPrefix  = "dnsaddr="
	mdnsPort    = 4001 // a record must have a port, but only the record's text is used
)

func (s *sharedHost) checkMDNS() error {
	if s.cfg.MDNS && !slices.ContainsFunc(s.plan.required, leavesMachine) {
		return fmt.Errorf("mDNS is of no use on %s: listen on an address that the local network reaches, such as /ip4/0.0.0.0/tcp/0", s.plan.required[0])
	}
	return nil
}

// keepMDNS runs mDNS until the host closes. If the machine has no network yet, it keeps trying until there is
// one.
func (s *sharedHost) keepMDNS() {
	for s.ctx.Err() == nil {
		s.runMDNS()
	}
}

// runMDNS advertises our addresses and browses for other members. It returns when our addresses change,
// because the service cannot update them, and keepMDNS then starts it again. It also returns now and then
// while a member is missing, because a long-running browser sends its queries less and less often.
func (s *sharedHost) runMDNS() {
	addrs, started := s.ownAddrs(), time.Now()
	server, err := advertise(s.host.ID(), shareable(s.interfaceAddrs()))
	if err != nil {
		log.Warnw("mDNS is not running yet: it needs a network interface with an address and multicast", "err", err)
	} else {
		defer server.Shutdown()
	}

	var browsers sync.WaitGroup
	defer browsers.Wait()
	ctx, stop := context.WithCancel(s.ctx)
	defer stop()
	for _, family := range []zeroconf.IPType{zeroconf.IPv4, zeroconf.IPv6} {
		browsers.Go(func() { s.browse(ctx, family) })
	}

	ticker := time.NewTicker(maintenanceInterval)
	defer ticker.Stop()
	for sameAddrs(s.ownAddrs(), addrs) {
		select {
		case <-s.ctx.Done():
			return
		case now := <-ticker.C:
			if now.Sub(started) >= exchangeInterval && (err != nil || slices.ContainsFunc(s.allowlist().networks, (*Network).isMissingMember)) {
				return
			}
		}
	}
}

// advertise answers queries on whichever IP families have multicast.
func advertise(id peer.ID, addrs []ma.Multiaddr) (*zeroconf.Server, error) {
	var texts, ips []string
	for _, a := range addrs {
		ip, err := manet.ToIP(a)
		if err != nil {
			continue
		}
		texts = append(texts, fmt.Sprintf("%s%s/p2p/%s", mdnsPrefix, a, id))
		ips = []string{ip.String()} // browsers ignore a record without an IP address
	}
	if len(texts) == 0 {
		return nil, errors.New("there is no address to advertise")
	}
	// A browser reports each name only once, so we need a new name whenever our addresses change.
	name := strings.ToLower(rand.Text())
	return zeroconf.RegisterProxy(name, mdnsService, mdnsDomain, mdnsPort, name, ips, texts, nil)
}

// browse listens on one IP family until ctx ends, or returns at once if it cannot.
func (s *sharedHost) browse(ctx context.Context, family zeroconf.IPType) {
	entries, ended := make(chan *zeroconf.ServiceEntry), make(chan error)
	go func() {
		ended <- zeroconf.Browse(ctx, mdnsService, mdnsDomain, entries, zeroconf.SelectIPTraffic(family))
	}()
	// Keep reading entries until Browse returns, because Browse blocks on an unread entry. It closes entries
	// only if it started successfully.
	for open := entries; ; {
		select {
		case entry, ok := <-open:
			if !ok {
				open = nil
				continue
			}
			for id, addrs := range parseHints(entry.Text) {
				s.noteMDNSAddrs(id, addrs)
			}
		case err := <-ended:
			if err != nil {
				log.Debugw("mDNS cannot browse on one IP family", "err", err)
			}
			return
		}
	}
}

// parseHints returns the addresses in a record's text that we could dial.
func parseHints(texts []string) map[peer.ID][]ma.Multiaddr {
	hints := map[peer.ID][]ma.Multiaddr{}
	for _, text := range texts {
		text, ok := strings.CutPrefix(text, mdnsPrefix)
		full, err := ma.NewMultiaddr(text)
		if !ok || err != nil {
			continue
		}
		a, id := peer.SplitAddr(full)
		if id != "" && isTCPOrQUIC(a) {
			hints[id] = append(hints[id], a)
		}
	}
	return hints
}

// noteMDNSAddrs stores a peer's addresses from mDNS. Anyone on the network can forge them. So they only add
// to the addresses that we dial, and the handshake proves who is really there.
func (s *sharedHost) noteMDNSAddrs(id peer.ID, addrs []ma.Multiaddr) {
	c, ok := s.allowlist().peers[id]
	if !ok {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.mdnsAddrs = shareable(addrs)
	// Do not wake the maintain loop. It dials new addresses at its next tick, so a flood of forged records cannot
	// cause a flood of dials.
	c.hasNewAddrs.Store(true)
}
