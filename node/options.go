package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/bcrb-net/bcrb/bootstrap"
	"github.com/bcrb-net/bcrb/internal/home"
)

// MinRetain is the smallest size that [WithRetain] takes, other than zero.
const MinRetain = 1 << 20

// An Option is a setting for [Open]. An option overrides the same setting in the home's config.toml.
type Option func(*settings) error

type settings struct {
	network                 bootstrap.Config
	mdns, relay, autoRejoin *bool
	migrating               func(done, total uint64)
	retain, memberRate      *int64
	registry                prometheus.Registerer
	join                    joinSettings
	fs                      vfs.FS // the store's file system; tests use one that simulates a power cut
}

func newSettings(opts []Option) (*settings, error) {
	s := new(settings)
	for _, opt := range opts {
		if err := opt(s); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func set(change func(*settings)) Option {
	return func(s *settings) error {
		change(s)
		return nil
	}
}

// WithHost runs the node on the application's own libp2p host, which must have the home's identity key. The
// node never closes or reconfigures that host, and does not filter its connections. It ignores the settings
// in config.toml that apply only to a host that the node makes itself.
func WithHost(h host.Host) Option {
	return func(s *settings) error {
		s.network.Host = h
		if h == nil {
			return errors.New("WithHost needs a host, not nil")
		}
		return nil
	}
}

// WithPubSub makes the node exchange members' addresses over the application's own pubsub router. The router
// must run on the host given to [WithHost].
func WithPubSub(router *pubsub.PubSub) Option {
	return set(func(s *settings) { s.network.PubSub = router })
}

// WithPeers gives addresses of members, each ending in /p2p/ID, besides those in the
// group file. They replace the peers in config.toml.
func WithPeers(addrs ...multiaddr.Multiaddr) Option {
	return set(func(s *settings) { s.network.Peers = append(s.network.Peers, addrs...) })
}

// WithListenAddrs sets where the node listens. The default is the ports of its own
// addresses in the group file, or else any free port.
func WithListenAddrs(addrs ...multiaddr.Multiaddr) Option {
	return set(func(s *settings) { s.network.Listen = append(s.network.Listen, addrs...) })
}

// WithAnnounceAddrs gives the other members addresses that lead to this node, but that belong to none of its
// network interfaces, such as a forwarded port.
func WithAnnounceAddrs(addrs ...multiaddr.Multiaddr) Option {
	return set(func(s *settings) { s.network.Announce = append(s.network.Announce, addrs...) })
}

// WithMDNS sets whether the node looks for members on the local network.
func WithMDNS(on bool) Option { return set(func(s *settings) { s.mdns = &on }) }

// WithRelay sets whether the node carries connections between members that cannot
// reach each other.
func WithRelay(on bool) Option { return set(func(s *settings) { s.relay = &on }) }

// WithRetain limits the history to the given size. The node prunes the oldest messages first, and only once
// every member has them. It always keeps the newest message, whatever its size. Once a reader has reached the
// end of the history, the node also keeps the messages that this reader has yet to read, unless the reader
// stalls or falls too far behind. A size of zero keeps everything, and is the default.
func WithRetain(bytes int64) Option { return set(func(s *settings) { s.retain = &bytes }) }

// WithMemberRate limits how many bytes a second each member may send, including this member. The node enforces
// the limit by delaying its votes for a sender that exceeds it, so nothing is dropped. A sender is held to the
// limit once at least half of the members are correct and have set the limit. Zero means no limit, and is the
// default.
func WithMemberRate(bytesPerSecond int64) Option {
	return func(s *settings) error {
		s.memberRate = &bytesPerSecond
		if bytesPerSecond != 0 && bytesPerSecond < home.MinMemberRate {
			return fmt.Errorf("the member rate is %d bytes a second, but must be at least 1KiB/s, or 0 for no limit", bytesPerSecond)
		}
		return nil
	}
}

// WithAutoRejoin sets whether the node approves a new epoch by itself when a member that has lost its data
// asks for one; see [Rejoin]. The default is true.
func WithAutoRejoin(on bool) Option { return set(func(s *settings) { s.autoRejoin = &on }) }

// WithMigrationProgress makes [Open] call report while it converts the store of an earlier release to the
// present format. The conversion takes time in proportion to the length of the history. All calls are made
// before Open returns.
func WithMigrationProgress(report func(done, total uint64)) Option {
	return set(func(s *settings) { s.migrating = report })
}

// WithMetrics registers the node's metrics for as long as it runs. They carry the
// group and the member as labels, so several nodes can share a registry.
func WithMetrics(registry prometheus.Registerer) Option {
	return set(func(s *settings) { s.registry = registry })
}

func (s *settings) networkConfig(file home.Config) bootstrap.Config {
	if s.network.Host != nil {
		file = home.Config{Peers: file.Peers}
	}
	cfg := s.network
	cfg.Listen, cfg.Announce, cfg.Peers = listOr(cfg.Listen, file.Listen), listOr(cfg.Announce, file.Announce), listOr(cfg.Peers, file.Peers)
	cfg.MDNS, cfg.Relay = valueOr(s.mdns, file.MDNS), valueOr(s.relay, file.Relay)
	return cfg
}

func (s *settings) retainLimit(file home.Config) (int64, error) {
	retain := valueOr(s.retain, file.Retain)
	if retain != 0 && retain < MinRetain {
		return 0, fmt.Errorf("retain is %d bytes, but must be at least 1MiB, or 0 to keep everything", retain)
	}
	return retain, nil
}

func valueOr[T bool | int64](chosen *T, fallback T) T {
	if chosen != nil {
		return *chosen
	}
	return fallback
}

func listOr(chosen, fallback []multiaddr.Multiaddr) []multiaddr.Multiaddr {
	if len(chosen) > 0 {
		return slices.Clone(chosen)
	}
	return fallback
}
