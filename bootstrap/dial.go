package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
)

var (
	errNetworkClosed = errors.New("the network is closed")
	errNoAddress     = errors.New("no address known yet")
	errNoTransport   = errors.New("this node has no transport for it; use one that ends in /tcp/PORT or /udp/PORT/quic-v1")
	errNoAnswer      = errors.New("no answer")
	errLimitedRelay  = errors.New("connected only through a limited relay, which cuts its circuits short; " +
		"give a direct address, or use a relay without limits")
)

// reach makes one attempt to connect to a peer. The attempt ends early if either ctx or owner ends.
func (s *sharedHost) reach(ctx, owner context.Context, id peer.ID) error {
	l, allowed := s.allowlist().peers[id]
	switch {
	case owner.Err() != nil:
		return errNetworkClosed
	case !allowed:
		return fmt.Errorf("%s is neither a member nor admitted", id)
	case id == s.host.ID() || s.connected(id):
		return nil
	}
	dialling, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(owner, cancel)()
	err := s.dialLimited(dialling, l)
	switch {
	case s.connected(id): // the peer may have dialled us meanwhile
		return nil
	case s.host.Network().Connectedness(id) == network.Limited:
		return errLimitedRelay
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case owner.Err() != nil:
		return errNetworkClosed
	}
	return l.explain(err)
}

func (s *sharedHost) connected(id peer.ID) bool {
	return s.host.Network().Connectedness(id) == network.Connected
}

// dialLimited dials a peer, with at most maxDials dials at a time. If a large group started all its handshakes at
// once, they would collide and slow each other down until they timed out. A peer that timed out last time is
// exempt from the limit, so that slow dials to absent members do not keep us from dialling the others.
func (s *sharedHost) dialLimited(ctx context.Context, l *allowedPeer) error {
	if !l.timedOut.Load() {
		select {
		case s.dialSlots <- struct{}{}:
			defer func() { <-s.dialSlots }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	started := time.Now()
	err := s.dial(ctx, l)
	l.timedOut.Store(err != nil && time.Since(started) >= noAnswerTimeout)
	return err
}

func (s *sharedHost) dial(ctx context.Context, l *allowedPeer) error {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if dialler, ok := s.host.Network().(*swarm.Swarm); ok {
		dialler.Backoff().Clear(l.id)
	}
	l.mu.Lock()
	addrs := slices.Concat(l.configured, l.mdnsAddrs)
	l.mu.Unlock()
	// Connect adds these addresses to libp2p's peerstore, which forgets them after two minutes, so we need not
	// remove outdated ones.
	addrs = slices.Concat(addrs, s.signedAddrs(l.peerState), s.circuitsTo(l.id))
	return s.host.Connect(ctx, peer.AddrInfo{ID: l.id, Addrs: addrs})
}

// explain says why a dial failed. It also mentions any unusable address of the peer in the group file.
func (l *allowedPeer) explain(err error) error {
	cause := explainDial(err)
	switch {
	case l.unusable == nil:
		return cause
	case errors.Is(cause, errNoAddress):
		return fmt.Errorf("in the group file, %w", l.unusable)
	}
	return fmt.Errorf("%w; in the group file, %w", cause, l.unusable)
}

// rankAddrs decides when each of a peer's addresses is dialled. It prefers TCP, which needs less CPU than
// QUIC for bulk data, and prefers near addresses to far ones. libp2p skips an address's delay once all
// earlier dials have failed.
func rankAddrs(addrs []ma.Multiaddr) []network.AddrDelay {
	addrs = slices.Clone(addrs)
	slices.SortStableFunc(addrs, func(a, b ma.Multiaddr) int { return distance(a) - distance(b) })
	ranked := make([]network.AddrDelay, len(addrs))
	nextTCP, nextQUIC, nextRelay := time.Duration(0), quicDelay, relayDelay
	for i, a := range addrs {
		next := &nextQUIC
		if isRelayed(a) {
			next = &nextRelay
		} else if hasProtocol(a, ma.P_TCP) {
			next = &nextTCP
		}
		ranked[i] = network.AddrDelay{Addr: a, Delay: *next}
		*next += dialStagger
	}
	return ranked
}

// explainDial turns libp2p's report, which runs over many lines, into one line.
func explainDial(err error) error {
	const maxCauses = 3
	failure, ok := errors.AsType[*swarm.DialError](err)
	switch {
	case !ok:
		return dialCause(err)
	case errors.Is(failure.Cause, swarm.ErrNoAddresses):
		return errNoAddress
	case len(failure.DialErrors) == 0 && errors.Is(failure.Cause, swarm.ErrNoGoodAddresses):
		return errors.New("none of its addresses resolves to one that can be dialled")
	case len(failure.DialErrors) == 0:
		return dialCause(failure.Cause)
	}
	// Sort the errors, so that the same failure always gives the same text.
	failed := slices.SortedFunc(slices.Values(failure.DialErrors), func(a, b swarm.TransportError) int {
		return farthestFirst(a.Address, b.Address)
	})
	var causes []string
	for _, e := range failed {
		where := e.Address.String()
		if isRelayed(e.Address) {
			where = "relay"
		}
		causes = append(causes, fmt.Sprintf("%s: %v", where, dialCause(e.Cause)))
	}
	causes = slices.Compact(causes)
	if len(causes) > maxCauses {
		causes = append(causes[:maxCauses], fmt.Sprintf("and %d more", len(causes)-maxCauses))
	}
	return errors.New(strings.Join(causes, "; "))
}

func dialCause(err error) error {
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return fmt.Errorf("another peer answers there (%s)", mismatch.Actual)
	}
	if errors.Is(err, context.DeadlineExceeded) || os.IsTimeout(rootCause(err)) {
		return errNoAnswer
	}
	if errors.Is(err, swarm.ErrNoTransport) {
		return errNoTransport
	}
	line, _, _ := strings.Cut(rootCause(err).Error(), "\n")
	if strings.Contains(line, "NO_RESERVATION") { // the relay client has no error type for it
		line = "the member is not connected to it"
	}
	return errors.New(line)
}
