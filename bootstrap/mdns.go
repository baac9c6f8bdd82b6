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

// The records are those of libp2p's mDNS, under a service name of our own. Its package
// is not used, because that finds nobody and never closes unless both IPv4 and IPv6
// have multicast.
const (
	mdnsService = "_bcrb._udp"
	mdnsDomain  = "local"
	mdnsPrefix  = "dnsaddr="
	mdnsPort    = 4001 // a record needs one, but only its text is read
)

func (s *sharedHost) checkMDNS() error {
	if s.cfg.MDNS && !slices.ContainsFunc(s.plan.required, leavesMachine) {
		return fmt.Errorf("mDNS is of no use on %s: listen on an address that the local network reaches, such as /ip4/0.0.0.0/tcp/0", s.plan.required[0])
	}
	return nil
}

// keepMDNS does not give up on a machine that has no network yet: it waits for one.
func (s *sharedHost) keepMDNS() {
	for s.ctx.Err() == nil {
		s.runMDNS()
	}
}

// runMDNS advertises and browses until our addresses change, since the service
// knows only those that it started with. It also starts afresh now and then while a
// member is missing, because a browser asks ever more rarely.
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
		ips = []string{ip.String()} // browsers skip a record that has none
	}
	if len(texts) == 0 {
		return nil, errors.New("there is no address to advertise")
	}
	// Browsers report a name only once, so new addresses need a new one.
	name := strings.ToLower(rand.Text())
	return zeroconf.RegisterProxy(name, mdnsService, mdnsDomain, mdnsPort, name, ips, texts, nil)
}

// browse listens on one IP family until ctx ends, or returns at once if it cannot.
func (s *sharedHost) browse(ctx context.Context, family zeroconf.IPType) {
	entries, ended := make(chan *zeroconf.ServiceEntry), make(chan error)
	go func() {
		ended <- zeroconf.Browse(ctx, mdnsService, mdnsDomain, entries, zeroconf.SelectIPTraffic(family))
	}()
	// Browse closes entries only if it got started, and cannot end while one is unread.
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

// noteMDNSAddrs notes a hint. Anyone on the network can forge one, so it only adds to
// the addresses that we dial, and the handshake shows who is there.
func (s *sharedHost) noteMDNSAddrs(id peer.ID, addrs []ma.Multiaddr) {
	c, ok := s.allowlist().peers[id]
	if !ok {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.mdnsAddrs = shareable(addrs)
	c.hasNewAddrs.Store(true) // dialled at the next tick, so a flood of hints sets no pace
}
