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

// Tuning values, on which members need not agree.
const (
	// noAnswerTimeout is how long we dial an address that does not answer at all. It is short because
	// transports repeat their first packet less and less often, so only a new dial notices quickly that a
	// link is back.
	noAnswerTimeout = 2500 * time.Millisecond
	// dialTimeout limits a whole attempt to connect. It leaves time for the handshakes on a busy machine.
	dialTimeout = 15 * time.Second
	maxDials    = 16

	// An attempt to connect tries TCP, then QUIC, then relays. Each address is dialled a little after the one
	// before, so that an attempt seldom makes more than one connection.
	dialStagger = 30 * time.Millisecond
	quicDelay   = 250 * time.Millisecond
	relayDelay  = 500 * time.Millisecond

	maintenanceInterval = time.Second
	meshDelay           = 2500 * time.Millisecond // leaves time for a GossipSub heartbeat; see publishRecord
	requestTimeout      = 5 * time.Second         // for an exchange of records, or a relay reservation
	// exchangeInterval is how often a node asks for address records even though it is connected to every
	// member. Pubsub may have dropped a record.
	exchangeInterval = 30 * time.Second
	// recordInterval is the average time that must pass between two new records of one member. It limits the
	// disk writes and dials that one member can cause.
	recordInterval = 5 * time.Second
	saveInterval   = 250 * time.Millisecond
	// burst is the burst size of this package's rate limiters.
	burst = 8

	// maxTopics is how many of a peer's subscriptions our own router remembers.
	maxTopics = 64

	// maxRelayed only sizes the relay's tables. The allowlist decides who may use the relay.
	maxRelayed          = 4 * keys.MaxMembers
	maxRelaysPerDial    = 3
	relayBufferSize     = 32 << 10
	reservationInterval = 20 * time.Minute // a reservation lasts an hour
	// While a link is relayed, we try to replace it with a direct one. The interval between attempts doubles
	// from the first of these values to the second.
	minUpgradeInterval = 2 * time.Second
	maxUpgradeInterval = 30 * time.Second
	// holeLife is how long a Linux NAT remembers an unanswered SYN. maxHoles limits how many sockets stay
	// dialling after failed hole punches. The limit is needed because other members choose the addresses of a
	// punch, and could make us open any number of sockets.
	holeLife = 2 * time.Minute
	maxHoles = 256

	// writeTimeout is how long yamux waits for room in a socket's buffer. It is long because on a slow link
	// such room comes rarely. The streams' own heartbeats detect a dead link.
	writeTimeout = 10 * time.Minute

	// windowBudget bounds what the transports buffer while every peer's streams are paused.
	windowBudget = 48 << 20
	// bulkStreams is how many streams from one peer carry bulk data: its log, and repair.
	bulkStreams     = 2
	minStreamWindow = 1 << 20
	maxStreamWindow = 16 << 20
	// maxFixedWindow is a smaller maximum, for yamux. Its windows are fixed, so even a stream that
	// is never read can buffer a whole window.
	maxFixedWindow = 4 << 20
)

// streamWindow is the largest receive window of a stream in a group of that size.
func streamWindow(size int) int {
	share := windowBudget / (bulkStreams * max(size-1, 1))
	return min(max(share, minStreamWindow), maxStreamWindow)
}

// newResourceManager sets libp2p's resource limits. It allows a whole group to connect from one IP address,
// as from behind a NAT, whereas libp2p's defaults allow eight connections. It limits streams for each peer
// and not in total, so that no member can use up another's streams. It does not limit memory, because that
// would make streams fail to open. The receive windows from streamWindow limit memory instead.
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

// streamsPerPeer returns how many streams a peer may have open to us. If we are a relay, each relayed link
// takes one stream from each of its two peers. Requests for signatures take up to 24.
func (r *allowlist) streamsPerPeer() int { return 2*len(r.active) + 8*len(r.networks) + 56 }

// A growingLimiter makes the limit on a peer's streams change with the allowlist.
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
