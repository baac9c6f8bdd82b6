package bootstrap

import (
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"slices"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/logbridge"
)

var (
	errStranger  = errors.New("neither a member nor admitted")
	topicPattern = regexp.MustCompile(`^/bcrb/[0-9a-f]{64}/addresses/1$`)
)

// startRouter starts one GossipSub router for all epochs, unless the application has given us its own router.
// Ours uses a protocol ID that is specific to the group. On our own host it also uses the standard protocol
// ID, so that it can talk to members that use their application's router.
func (s *sharedHost) startRouter() error {
	if s.router != nil {
		return nil
	}
	own := protocol.ID(scoped(s.cfg.Group.FirstID(), "meshsub/1.1.0"))
	protocols := []protocol.ID{own}
	if s.ownsHost() {
		protocols = append(protocols, pubsub.GossipSubID_v11)
	}
	s.onClose(func() error {
		s.removeProtocol(own)
		return nil
	})
	router, err := pubsub.NewGossipSub(s.ctx, routerHost{s.host},
		pubsub.WithGossipSubProtocols(protocols, func(feature pubsub.GossipSubFeature, _ protocol.ID) bool {
			return pubsub.GossipSubDefaultFeatures(feature, pubsub.GossipSubID_v11)
		}),
		pubsub.WithPeerFilter(s.mayReceiveTopic),
		pubsub.WithAppSpecificRpcInspector(func(id peer.ID, _ *pubsub.RPC) error {
			if !s.allows(id) {
				return errStranger
			}
			return nil
		}),
		pubsub.WithSubscriptionFilter(topicFilter{s}),
		pubsub.WithMaxMessageSize(64<<10),
		pubsub.WithValidateWorkers(1),
		pubsub.WithLogger(slog.New(logbridge.Handler()).With("logger", "pubsub")),
	)
	if err != nil {
		return fmt.Errorf("start pubsub: %w", err)
	}
	s.router = router
	return nil
}

// mayReceiveTopic reports whether a peer may receive a topic's messages. Only an epoch's members get that
// epoch's address records.
func (s *sharedHost) mayReceiveTopic(id peer.ID, topic string) bool {
	return slices.ContainsFunc(s.allowlist().networks, func(n *Network) bool { return n.isMember(id) && n.topicName() == topic })
}

// A topicFilter accepts a peer's subscription to the topic of any epoch, even one that we have not opened. A
// peer announces each subscription only once, and may well open an epoch before we do.
type topicFilter struct{ sharedHost *sharedHost }

func (topicFilter) CanSubscribe(topic string) bool { return topicPattern.MatchString(topic) }

// FilterIncomingSubscriptions ends a peer's oldest subscription when it has too many.
func (f topicFilter) FilterIncomingSubscriptions(id peer.ID, subs []*pb.RPC_SubOpts) ([]*pb.RPC_SubOpts, error) {
	l, ok := f.sharedHost.allowlist().peers[id]
	if !ok {
		return nil, errStranger
	}
	subs = pubsub.FilterSubscriptions(subs, f.CanSubscribe)
	if len(subs) > maxTopics {
		return nil, pubsub.ErrTooManySubscriptions
	}
	for _, sub := range subs {
		l.topics = slices.DeleteFunc(l.topics, func(topic string) bool { return topic == sub.GetTopicid() })
		if sub.GetSubscribe() {
			l.topics = append(l.topics, sub.GetTopicid())
		}
	}
	for len(l.topics) > maxTopics {
		subs = append(subs, &pb.RPC_SubOpts{Topicid: new(l.topics[0]), Subscribe: new(false)})
		l.topics = slices.Delete(l.topics, 0, 1)
	}
	return subs, nil
}

// routerHost wraps the host for our own pubsub router.
type routerHost struct{ host.Host }

// ConnManager hides the real connection manager from the router. Otherwise the router would tell the manager
// never to close the connections to its GossipSub mesh peers, and would not take that back when it stopped.
func (routerHost) ConnManager() connmgr.ConnManager { return connmgr.NullConnMgr{} }

// SetStreamHandler uses package handlers, which does not announce the protocol to peers if so many groups share
// the host that the announcement would be too large. The peers' routers then do not connect to ours, and address
// records spread only by direct exchanges (see exchange.go).
func (h routerHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	handlers.Set(h.Host, id, handler)
}
