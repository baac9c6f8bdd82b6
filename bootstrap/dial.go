package bootstrap

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
	"github.com/bcrb-net/bcrb/keys"
)

var (
	errNetworkClosed = errors.New("the network is closed")
	errNoAddress     = errors.New("no address known yet")
	errNoTransport   = errors.New("this node has no transport for it; use one that ends in /tcp/PORT or /udp/PORT/quic-v1")
	errNoAnswer      = errors.New("no answer")
	errLimitedRelay  = errors.New("connected only through a limited relay, which cuts its circuits short; " +
		"give a direct address, or use a relay without limits")
)

// contact is what we know of one member, besides its signed record.
type contact struct {
	id       peer.ID
	given    []ma.Multiaddr // by the group file and Config.Peers
	unusable error          // why an address in the group file is not among those, if one is not
	requests *rate.Limiter  // the exchanges that it may ask of us

	// Each flag is set while that task runs for this member.
	dialling, exchanging, reserving, upgrading atomic.Bool
	// moved is set when it has addresses that have not been dialled yet.
	moved atomic.Bool
	// silent is set if the last attempt to reach it ran out of time.
	silent atomic.Bool
	// met is set from a new connection until we have asked it for records.
	met atomic.Bool

	mu          sync.Mutex
	nearby      []ma.Multiaddr // heard over mDNS, so only hints
	seesUsAt    ma.Multiaddr   // our address as it last reported it
	reservation reservation

	upgrade backoff // owned by the upkeep loop
}

func newContacts(group *keys.Group, peers []ma.Multiaddr) ([]*contact, error) {
	contacts := make([]*contact, group.Size())
	for i, m := range group.Members() {
		contacts[i] = &contact{id: m.ID, requests: rate.NewLimiter(rate.Every(upkeepInterval/4), 2*burst)}
		for _, a := range m.Addrs {
			contacts[i].give(a)
		}
	}
	for _, a := range peers {
		transport, id := peer.SplitAddr(a)
		if id == "" || len(transport) == 0 {
			return nil, fmt.Errorf("peer %q needs an address and a member's ID, as in /ip4/192.0.2.1/tcp/4001/p2p/ID", a)
		}
		if err := textfile.CheckTransport(a); err != nil {
			return nil, fmt.Errorf("peer %w", err)
		}
		i, ok := group.Number(id)
		if !ok {
			return nil, fmt.Errorf("peer %s is not a member of group %q: check its ID against the group file", a, group.Name())
		}
		contacts[i].give(a)
	}
	return contacts, nil
}

func (c *contact) give(a ma.Multiaddr) {
	if err := textfile.CheckTransport(a); err != nil {
		c.unusable = err
		return
	}
	if transport, _ := peer.SplitAddr(a); len(transport) > 0 {
		c.given = appendNew(c.given, transport)
	}
}

// explain says why a dial failed, and what in the group file may be to blame.
func (c *contact) explain(err error) error {
	cause := explainDial(err)
	switch {
	case c.unusable == nil:
		return cause
	case errors.Is(cause, errNoAddress):
		return fmt.Errorf("in the group file, %w", c.unusable)
	}
	return fmt.Errorf("%w; in the group file, %w", cause, c.unusable)
}

// Connect makes one bounded attempt to reach a member, directly or through a relay,
// and returns at once if it is connected. No failure delays the next attempt: the
// caller sets the pace, which should be about once a second, with jitter.
func (n *Network) Connect(ctx context.Context, member int) error {
	switch {
	case member < 0 || member >= len(n.members):
		return fmt.Errorf("no member %d in a group of %d", member, len(n.members))
	case n.ctx.Err() != nil:
		return errNetworkClosed
	case member == n.self || n.connected(member):
		return nil
	}
	err := n.dialInTurn(ctx, member)
	switch {
	case n.connected(member): // it may have dialled us meanwhile
		return nil
	case n.host.Network().Connectedness(n.members[member].id) == network.Limited:
		return errLimitedRelay
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case n.ctx.Err() != nil:
		return errNetworkClosed
	}
	return n.members[member].explain(err)
}

func (n *Network) connected(member int) bool {
	return n.host.Network().Connectedness(n.members[member].id) == network.Connected
}

// dialInTurn spreads out the handshakes of a large group. All at once they would
// cross, and starve each other into timeouts. A member that was silent last time
// needs no turn, so that the absent do not hold up the rest.
func (n *Network) dialInTurn(ctx context.Context, member int) error {
	c := n.members[member]
	if !c.silent.Load() {
		select {
		case n.turns <- struct{}{}:
			defer func() { <-n.turns }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	started := time.Now()
	err := n.dial(ctx, member)
	c.silent.Store(err != nil && time.Since(started) >= silenceTimeout)
	return err
}

func (n *Network) dial(ctx context.Context, member int) error {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	defer context.AfterFunc(n.ctx, cancel)()

	c := n.members[member]
	if s, ok := n.host.Network().(*swarm.Swarm); ok {
		s.Backoff().Clear(c.id)
	}
	c.mu.Lock()
	addrs := slices.Concat(c.given, c.nearby)
	c.mu.Unlock()
	// The peerstore forgets these after two minutes, so replaced ones need no removal.
	addrs = slices.Concat(addrs, n.book.get(member).addrs, n.circuitsTo(member))
	return n.host.Connect(ctx, peer.AddrInfo{ID: c.id, Addrs: addrs})
}

// rankAddrs prefers TCP, which moves bulk data for less CPU than QUIC, and near
// addresses to far ones. The swarm skips a delay when all earlier dials have failed.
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
	// In a fixed order, the same failure reads the same each time.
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
