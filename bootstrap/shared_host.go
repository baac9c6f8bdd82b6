package bootstrap

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/keys"
)

// A sharedHost holds what the networks of one group's epochs share: the libp2p host, the allowlist of peers,
// and the means to reach those peers. It identifies peers by peer ID, not by member number. It closes when
// its last network does.
type sharedHost struct {
	lifecycle
	cfg     Config // the configuration that was given to Start
	host    host.Host
	plan    listenPlan // zero on an application's host
	router  *pubsub.PubSub
	puncher *holepunch.Service // nil on an application's host

	// dialSlots is a semaphore that limits the number of dials in progress.
	dialSlots chan struct{}
	// changed wakes the maintain loop when there is a new connection, address record or allowlist.
	changed task.Signal

	mu     sync.Mutex // serializes the writers of latest; readers take no lock
	latest atomic.Pointer[allowlist]
	closed bool
}

func newSharedHost(cfg Config) *sharedHost {
	cfg.Peers = slices.Clone(cfg.Peers)
	s := &sharedHost{
		lifecycle: newLifecycle(),
		cfg:       cfg,
		host:      cfg.Host,
		router:    cfg.PubSub,
		dialSlots: make(chan struct{}, maxDials),
		changed:   task.NewSignal(),
	}
	s.latest.Store(new(allowlist))
	return s
}

func (s *sharedHost) start() error {
	for _, step := range []func() error{
		s.startHost, s.watchPeers, s.startRouter, s.startRelay, s.checkMDNS, s.listen, s.startPuncher,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	if s.cfg.MDNS {
		s.tasks.Go(s.keepMDNS)
	}
	s.tasks.Go(s.maintain)
	return nil
}

func (s *sharedHost) ownsHost() bool { return s.cfg.Host == nil }

func (s *sharedHost) allowlist() *allowlist { return s.latest.Load() }

func (s *sharedHost) allows(id peer.ID) bool { return s.allowlist().peers[id] != nil }

func (s *sharedHost) add(n *Network) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.allowlist()
	if s.closed {
		return errNetworkClosed
	}
	if slices.ContainsFunc(r.networks, func(open *Network) bool { return open.group.ID() == n.group.ID() }) {
		return fmt.Errorf("the group with fingerprint %s is already open on this host", n.group.Fingerprint())
	}
	s.updateAllowlist(append(slices.Clone(r.networks), n), r.admitted)
	for member, m := range n.members {
		s.allowlist().peers[m.id].remember(n.addrBook.get(member))
	}
	return nil
}

// remove removes a closed network, and closes the shared host if that was its last network.
func (s *sharedHost) remove(n *Network) error {
	s.mu.Lock()
	r := s.allowlist()
	s.updateAllowlist(slices.DeleteFunc(slices.Clone(r.networks), func(open *Network) bool { return open == n }), r.admitted)
	last := len(r.networks) == 1
	s.closed = last
	s.mu.Unlock()
	if last {
		return s.end()
	}
	return nil
}

func (s *sharedHost) admit(peers []keys.Member) {
	peers = slices.Clone(peers)
	for i := range peers {
		peers[i].Addrs = slices.Clone(peers[i].Addrs)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.updateAllowlist(s.allowlist().networks, peers)
}

func (s *sharedHost) updateAllowlist(networks []*Network, admitted []keys.Member) {
	s.latest.Store(s.allowlist().next(networks, admitted, s.cfg.Peers))
	s.changed.Raise()
}

// watchPeers calls identified for each new connection, once libp2p's identify protocol has finished on it.
func (s *sharedHost) watchPeers() error {
	events, err := s.host.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted))
	if err != nil {
		return fmt.Errorf("watch for connections: %w", err)
	}
	s.onClose(events.Close)
	s.tasks.Go(func() {
		for e := range events.Out() {
			s.identified(e.(event.EvtPeerIdentificationCompleted))
		}
	})
	return nil
}

func (s *sharedHost) identified(e event.EvtPeerIdentificationCompleted) {
	r := s.allowlist()
	l, ok := r.peers[e.Peer]
	if !ok {
		return
	}
	// Only a connection that we dialled shows how a NAT maps our port.
	if e.Conn.Stat().Direction == network.DirOutbound && !isRelayed(e.Conn.RemoteMultiaddr()) && isTCPOrQUIC(e.ObservedAddr) {
		seen := mappedFrom(s.punchPort(e.Conn.RemoteMultiaddr()), e.Conn.LocalMultiaddr(), e.ObservedAddr)
		l.mu.Lock()
		l.observedAddr = seen
		l.mu.Unlock()
	}
	for _, n := range r.networks {
		if member, ok := n.group.Number(e.Peer); ok {
			n.members[member].newlyConnected.Store(true)
			n.changed.Raise()
		}
	}
	s.changed.Raise()
}

// maintain is the loop that starts the dials, relay reservations and hole punches that are due. Each runs on
// its own goroutine, so the loop never waits for a peer.
func (s *sharedHost) maintain() {
	ticker := time.NewTicker(maintenanceInterval)
	defer ticker.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.changed:
		case <-ticker.C:
		}
		if s.ownsHost() {
			s.closeDisallowedConns()
		}
		for _, l := range s.allowlist().active {
			s.maintainPeer(l)
		}
	}
}

// closeDisallowedConns closes the connections of peers that are not on the allowlist. It runs in every round
// of maintain, because a connection may have passed the gater just before its peer was removed from the list.
func (s *sharedHost) closeDisallowedConns() {
	for _, conn := range s.host.Network().Conns() {
		if !s.allows(conn.RemotePeer()) {
			s.tasks.Go(func() { _ = conn.Close() })
		}
	}
}

func (s *sharedHost) maintainPeer(l *allowedPeer) {
	if !s.connected(l.id) {
		// Dial new addresses now. The callers of Connect would dial them too, but up to a second later.
		if l.hasNewAddrs.Load() {
			s.goOnce(&l.dialling, func() {
				l.hasNewAddrs.Store(false)
				_ = s.reach(s.ctx, s.ctx, l.id)
			})
		}
		return
	}
	l.hasNewAddrs.Store(false)
	s.keepReservation(l.peerState)
	s.keepUpgrading(l)
}

// removeProtocol stops serving a protocol and resets its streams. That is needed because the host may stay
// open.
func (s *sharedHost) removeProtocol(id protocol.ID) {
	handlers.Remove(s.host, id)
	for _, conn := range s.host.Network().Conns() {
		for _, stream := range conn.GetStreams() {
			if stream.Protocol() == id {
				_ = stream.Reset()
			}
		}
	}
}
