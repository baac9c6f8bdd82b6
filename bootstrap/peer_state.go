package bootstrap

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// A peerState is what a sharedHost has learned about one peer. It lasts for as long as the peer is on the
// allowlist, even while networks are opened and closed.
type peerState struct {
	id peer.ID

	// These are set while we are dialling the peer, making a reservation at its relay, or trying to replace a
	// relayed connection to it with a direct one.
	dialling, reserving, upgrading atomic.Bool
	// hasNewAddrs is set when the peer has addresses that have not been dialled yet.
	hasNewAddrs atomic.Bool
	// timedOut is set if the last attempt to reach the peer got no answer in time.
	timedOut atomic.Bool
	// punching must be used only through punchLock.
	punching sync.RWMutex

	mu           sync.Mutex
	latest       record         // its record with the highest serial in any network, open or closed
	mdnsAddrs    []ma.Multiaddr // from mDNS, so not authenticated
	observedAddr ma.Multiaddr   // our own address, as the peer last saw it
	reservation  reservation

	upgrade backoff // owned by sharedHost.maintain
	// punched is the ID of the last relayed connection on which we tried a hole punch as soon as it appeared.
	// Only sharedHost.maintain uses it.
	punched string
	topics  []string // its subscriptions, oldest first; owned by our own pubsub router
}

func (c *peerState) remember(r record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.serial > c.latest.serial {
		c.latest = r
	}
}

// noteRecord is called when one of the networks has received a new address record for a peer.
func (s *sharedHost) noteRecord(id peer.ID, r record) {
	if l, ok := s.allowlist().peers[id]; ok {
		l.remember(r)
		l.hasNewAddrs.Store(true)
		s.changed.Raise()
	}
}

// recordsOf returns a peer's record with the highest serial, and its record in each open network. All of them are
// needed, because a peer numbers its records separately in each network, so the record with the highest serial
// may not be the newest.
func (s *sharedHost) recordsOf(c *peerState) []record {
	c.mu.Lock()
	records := []record{c.latest}
	c.mu.Unlock()
	for _, n := range s.allowlist().networks {
		if member, ok := n.group.Number(c.id); ok {
			records = append(records, n.addrBook.get(member))
		}
	}
	return records
}

func (s *sharedHost) signedAddrs(c *peerState) (addrs []ma.Multiaddr) {
	for _, r := range s.recordsOf(c) {
		addrs = appendNew(addrs, r.addrs...)
	}
	return addrs
}

func (s *sharedHost) offersRelay(c *peerState) bool {
	return slices.ContainsFunc(s.recordsOf(c), func(r record) bool { return r.relay })
}

// addrsOf returns a peer's addresses for use in a group file. It leaves out addresses from mDNS, which anyone
// can forge, and relayed or incomplete addresses.
func (s *sharedHost) addrsOf(id peer.ID) []ma.Multiaddr {
	var addrs []ma.Multiaddr
	if id == s.host.ID() {
		addrs = s.ownAddrs()
	} else if l, ok := s.allowlist().peers[id]; ok {
		addrs = appendNew(s.signedAddrs(l.peerState), l.configured...)
	}
	return shareable(slices.DeleteFunc(addrs, func(a ma.Multiaddr) bool {
		return isRelayed(a) || hasProtocol(a, ma.P_P2P) || textfile.CheckTransport(a) != nil
	}))
}
