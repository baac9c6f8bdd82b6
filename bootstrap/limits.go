package bootstrap

import (
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/x/rate"

	"github.com/bcrb-net/bcrb/keys"
)

// Limits of an address record, which all members must agree on.
const (
	maxRecordAddrs = 16
	maxAddrSize    = 300 // room for the longest DNS name and a transport
	maxRecordSize  = recordHeaderSize + maxRecordAddrs*(2+maxAddrSize) + recordSignatureSize
)

// Tuning.
const (
	// noAnswerTimeout gives up on an address that does not answer at all. Transports
	// repeat their first packet ever more rarely, so only a fresh dial notices
	// quickly that a link is back.
	noAnswerTimeout = 2500 * time.Millisecond
	// dialTimeout bounds a whole attempt, with its handshakes on a busy machine.
	dialTimeout = 15 * time.Second
	maxDials    = 16

	// An attempt tries TCP, then QUIC, then relays, each address a little after the
	// one before, so that it seldom makes more than one connection.
	dialStagger = 30 * time.Millisecond
	quicDelay   = 250 * time.Millisecond
	relayDelay  = 500 * time.Millisecond

	maintenanceInterval = time.Second
	meshDelay           = 2500 * time.Millisecond // more than a heartbeat of GossipSub after the last empty look
	requestTimeout      = 5 * time.Second         // an exchange of records, or a reservation
	// exchangeInterval is how often a node that misses nobody asks for records anyway,
	// since pubsub may drop them.
	exchangeInterval = 30 * time.Second
	// recordInterval is the sustained rate at which a member's new records are taken,
	// and so bounds the writes and dials that one member can cause.
	recordInterval = 5 * time.Second
	saveInterval   = 250 * time.Millisecond
	// burst is how far each of the rates here may be exceeded after a quiet time.
	burst = 8

	// maxTopics is how many of a peer's subscriptions our own router remembers.
	maxTopics = 64

	// maxRelayed only sizes the relay's tables; the roster says whom it carries.
	maxRelayed          = 4 * keys.MaxMembers
	maxRelaysPerDial    = 3
	relayBufferSize     = 32 << 10
	reservationInterval = 20 * time.Minute // a reservation lasts an hour
	// A relayed link is tried directly at intervals that double between these two.
	minUpgradeInterval = 2 * time.Second
	maxUpgradeInterval = 30 * time.Second
	// holeLife is how long a Linux NAT remembers an unanswered SYN. maxHoles bounds the
	// sockets that the addresses in members' punches can make us keep.
	holeLife = 2 * time.Minute
	maxHoles = 256

	// writeTimeout is how long yamux waits for room in a socket. On a slow link that
	// comes rarely, and it is the streams that tell a dead one.
	writeTimeout = 10 * time.Minute

	// windowBudget bounds what the transports buffer while every peer's streams are paused.
	windowBudget = 48 << 20
	// bulkStreams is how many streams from one peer carry bulk data: its log, and repair.
	bulkStreams     = 2
	minStreamWindow = 1 << 20
	maxStreamWindow = 16 << 20
	// maxFixedWindow is lower, since on yamux even a stream that is never read gets it all.
	maxFixedWindow = 4 << 20
)

// streamWindow is the largest receive window of a stream in a group of that size.
func streamWindow(size int) int {
	share := windowBudget / (bulkStreams * max(size-1, 1))
	return min(max(share, minStreamWindow), maxStreamWindow)
}

// newResourceManager admits a whole group from one address, as behind a NAT, where
// libp2p's defaults stop at eight connections. Streams are limited for each member
// and not in total, so that no member can use up another's. Memory is bounded by
// streamWindow instead: a memory limit here would make streams fail to open.
func newResourceManager(size int, streamsPerPeer func() int) (network.ResourceManager, error) {
	var (
		connsPerAddress = 8*size + 32
		strangers       = rcmgr.LimitVal(4 * connsPerAddress) // connections not yet authenticated
		arrivals        = rate.Limit{RPS: float64(connsPerAddress), Burst: 2 * connsPerAddress}
	)
	limits := rcmgr.PartialLimitConfig{
		Transient:   rcmgr.ResourceLimits{ConnsInbound: strangers},
		PeerDefault: rcmgr.ResourceLimits{ConnsInbound: 16},
	}
	return rcmgr.NewResourceManager(
		growingLimiter{rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)), streamsPerPeer},
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: connsPerAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: connsPerAddress}},
		),
		rcmgr.WithConnRateLimiters(&rate.Limiter{
			NetworkPrefixLimits: []rate.PrefixLimit{{Prefix: loopback4}, {Prefix: loopback6}},
			SubnetRateLimiter: rate.SubnetLimiter{
				IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: arrivals}},
				IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 56, Limit: arrivals}},
				GracePeriod:      time.Minute,
			},
		}),
	)
}

// streamsPerPeer is how many streams a peer may have open to us. A relayed link takes
// one at each end.
func (r *allowlist) streamsPerPeer() int { return 2*len(r.active) + 8*len(r.networks) + 32 }

// A growingLimiter lets the limit on a peer's streams follow the roster.
type growingLimiter struct {
	rcmgr.Limiter
	streams func() int
}

func (l growingLimiter) GetPeerLimits(id peer.ID) rcmgr.Limit {
	return growingLimit{l.Limiter.GetPeerLimits(id), l.streams}
}

type growingLimit struct {
	rcmgr.Limit
	streams func() int
}

func (l growingLimit) GetStreamLimit(direction network.Direction) int {
	if direction == network.DirInbound {
		return l.streams()
	}
	return l.Limit.GetStreamLimit(direction)
}
