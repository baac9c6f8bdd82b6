package bootstrap

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/format/textfile"
)

// A peerState is what a station has learned of one peer. It lasts as long as the peer is
// in the roster, whichever networks come and go.
type peerState struct {
	id peer.ID

	// Each flag is set while that task runs for this peer.
	dialling, reserving, upgrading atomic.Bool
	// moved is set when it has addresses that have not been dialled yet.
	hasNewAddrs atomic.Bool
	// timedOut is set if the last attempt to reach it ran out of time.
	timedOut atomic.Bool
	// punching is reached through punchLock.
	punching sync.RWMutex

	mu           sync.Mutex
	latest       record         // with the highest serial in any network, open or closed
	mdnsAddrs    []ma.Multiaddr // heard over mDNS, so only hints
	observedAddr ma.Multiaddr   // our address as it last reported it
	reservation  reservation

	upgrade backoff  // owned by the station's upkeep loop
	punched string   // the ID of the last circuit to get its first punch; owned by the same
	topics  []string // that it has subscribed to, oldest first; owned by our own router
}

func (c *peerState) remember(r record) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.serial > c.latest.serial {
		c.latest = r
	}
}

// noteRecord takes in a record that is new to one network.
func (s *sharedHost) noteRecord(id peer.ID, r record) {
	if l, ok := s.allowlist().peers[id]; ok {
		l.remember(r)
		l.hasNewAddrs.Store(true)
		s.changed.Raise()
	}
}

// recordsOf returns a peer's latest record, and its record in each open network. Serials
// are sure to rise only within a network, so the highest may not be the newest.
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

// addrsOf leaves out what anyone can forge, and what could not stand in a group file.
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
