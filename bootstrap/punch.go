package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
)

var (
	errNoCircuit = errors.New("it has not dialled us through a relay")
	errAnswering = errors.New("it has started a hole punch itself")
)

// startPuncher starts libp2p's hole punching as a service that we drive ourselves. If we turned it on with
// libp2p's host option instead, it would try each relayed connection only once, and would not try at all until
// the host had a public address.
func (s *sharedHost) startPuncher() error {
	if !s.ownsHost() {
		return nil
	}
	ids := s.host.(interface{ IDService() identify.IDService }).IDService()
	puncher, err := holepunch.NewService(punchHost{s.host, s}, ids, s.punchAddrs, holepunch.DirectDialTimeout(noAnswerTimeout))
	if err != nil {
		return fmt.Errorf("start hole punching: %w", err)
	}
	s.puncher = puncher
	s.onClose(func() error {
		// Close the connections first. Closing the service waits for its streams, and only closing a
		// connection ends them early.
		_ = s.host.Network().Close()
		return puncher.Close()
	})
	return nil
}

// punchAddrs returns the addresses to offer in a hole punch: those at which relays see us, and then our own.
// The result is never empty, because the service would not start with an empty list.
func (s *sharedHost) punchAddrs() []ma.Multiaddr {
	var addrs []ma.Multiaddr
	for _, c := range s.allowlist().active {
		c.mu.Lock()
		seen := c.observedAddr
		c.mu.Unlock()
		if seen != nil && s.offersRelay(c.peerState) {
			addrs = appendNew(addrs, seen)
		}
	}
	addrs = shareable(appendNew(addrs, s.ownAddrs()...))
	if len(addrs) > 0 {
		return addrs
	}
	return s.plan.required
}

// punchCircuit returns the connection on which we may start a hole punch, or nil. The peer answers a punch
// only on a relayed connection that the peer itself dialled.
func (s *sharedHost) punchCircuit(id peer.ID) (newest network.Conn) {
	if s.puncher == nil {
		return nil
	}
	for _, conn := range s.host.Network().ConnsToPeer(id) {
		if conn.Stat().Direction == network.DirInbound && isRelayed(conn.RemoteMultiaddr()) {
			newest = conn
		}
	}
	return newest
}

// punchLock returns the lock that keeps two hole punches with one peer from overlapping. A punch that we
// start takes the write lock, and a punch that we answer takes the read lock. If two punches overlapped, both
// ends would take the same role in the handshake.
//
// Only the end with the lower peer ID uses a real lock. If both ends did, each could refuse the other's punch,
// and neither punch would happen. So at the end with the higher peer ID, punchLock returns a new lock that never
// blocks.
func (s *sharedHost) punchLock(id peer.ID) *sync.RWMutex {
	if l, ok := s.allowlist().peers[id]; ok && s.host.ID() < id {
		return &l.punching
	}
	return new(sync.RWMutex)
}

func (s *sharedHost) punch(id peer.ID) error {
	lock := s.punchLock(id)
	if !lock.TryLock() {
		return errAnswering
	}
	defer lock.Unlock()
	return s.puncher.DirectConnect(id)
}

// punchHost wraps the host for libp2p's hole punching service.
type punchHost struct {
	host.Host
	sharedHost *sharedHost
}

// Network hides new connections from the service, which would otherwise start punches by itself, without
// punchLock.
func (h punchHost) Network() network.Network { return silentNetwork{h.Host.Network()} }

type silentNetwork struct{ network.Network }

func (silentNetwork) Notify(network.Notifiee) {}

func (h punchHost) SetStreamHandler(id protocol.ID, answer network.StreamHandler) {
	h.Host.SetStreamHandler(id, func(stream network.Stream) {
		lock := h.sharedHost.punchLock(stream.Conn().RemotePeer())
		if !lock.TryRLock() {
			_ = stream.Reset()
			return
		}
		defer lock.RUnlock()
		answer(stream)
	})
}

// Connect makes the dial of a hole punch, and removes the punch's addresses from the peerstore if the dial fails.
// Otherwise a later, ordinary dial to such an address could reach the socket that the peer has kept dialling
// since the punch. Only a punch takes a connection from that socket, so the peer would never answer. See [holes].
func (h punchHost) Connect(ctx context.Context, to peer.AddrInfo) error {
	err := h.Host.Connect(ctx, to)
	if err != nil {
		h.Peerstore().SetAddrs(to.ID, to.Addrs, 0)
	}
	return err
}

// NewStream opens the stream on the connection from punchCircuit. The host would pick the connection with the
// most streams.
func (h punchHost) NewStream(ctx context.Context, id peer.ID, _ ...protocol.ID) (network.Stream, error) {
	conn := h.sharedHost.punchCircuit(id)
	if conn == nil {
		return nil, errNoCircuit
	}
	stream, err := conn.NewStream(ctx)
	if err != nil {
		return nil, err
	}
	_ = stream.SetDeadline(time.Now().Add(requestTimeout)) // until the service sets its own
	if err = stream.SetProtocol(holepunch.Protocol); err == nil {
		err = multistream.SelectProtoOrFail(holepunch.Protocol, stream)
	}
	if err != nil {
		_ = stream.Reset()
		return nil, err
	}
	return stream, nil
}
