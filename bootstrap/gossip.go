package bootstrap

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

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

var errNotMember = errors.New("not a member")

// startGossip joins the topic on which members publish their records.
func (n *Network) startGossip() error {
	router := n.cfg.PubSub
	if router == nil {
		var err error
		if router, err = n.newRouter(); err != nil {
			return fmt.Errorf("start pubsub: %w", err)
		}
	}
	name := n.scoped("addresses/1")
	if err := router.RegisterTopicValidator(name, n.validateRecord, pubsub.WithValidatorInline(true)); err != nil {
		return fmt.Errorf("cannot join the group's pubsub topic; is the group already open on this router? %w", err)
	}
	// The errors of leaving say only that the router has stopped first.
	n.onClose(func() error { _ = router.UnregisterTopicValidator(name); return nil })

	topic, err := router.Join(name, pubsub.WithTopicMessageIdFn(recordMessageID))
	if err != nil {
		return fmt.Errorf("join the group's pubsub topic: %w", err)
	}
	n.onClose(func() error { _ = topic.Close(); return nil })

	// The validator takes the records in, so there is nothing to read: relaying is enough.
	stop, err := topic.Relay()
	if err != nil {
		return fmt.Errorf("join the group's pubsub topic: %w", err)
	}
	n.onClose(func() error { stop(); return nil })
	n.topic = topic
	return nil
}

// newRouter starts a GossipSub router for members only, under the group's own
// protocol ID. On our own host it also speaks the usual one, to hear members that
// use their application's router.
func (n *Network) newRouter() (*pubsub.PubSub, error) {
	own := protocol.ID(n.scoped("meshsub/1.1.0"))
	protocols := []protocol.ID{own}
	if n.ownsHost() {
		protocols = append(protocols, pubsub.GossipSubID_v11)
	}
	n.onClose(func() error {
		n.withdraw(own)
		return nil
	})
	return pubsub.NewGossipSub(n.ctx, routerHost{n.host},
		pubsub.WithGossipSubProtocols(protocols, func(feature pubsub.GossipSubFeature, _ protocol.ID) bool {
			return pubsub.GossipSubDefaultFeatures(feature, pubsub.GossipSubID_v11)
		}),
		pubsub.WithPeerFilter(func(id peer.ID, _ string) bool { return n.isMember(id) }),
		pubsub.WithAppSpecificRpcInspector(func(id peer.ID, _ *pubsub.RPC) error {
			if !n.isMember(id) {
				return errNotMember
			}
			return nil
		}),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(n.scoped("addresses/1"))),
		pubsub.WithMaxMessageSize(64<<10),
		pubsub.WithValidateWorkers(1),
		pubsub.WithLogger(slog.New(logbridge.Handler()).With("logger", "pubsub")),
	)
}

// routerHost is the host as a group's own router sees it.
type routerHost struct{ host.Host }

// ConnManager keeps the router away from the real one, where the peers of its mesh
// would stay protected after it has stopped.
func (routerHost) ConnManager() connmgr.ConnManager { return connmgr.NullConnMgr{} }

// SetStreamHandler may leave the router unlisted, and so without a mesh. Records then
// spread by exchanges alone.
func (h routerHost) SetStreamHandler(id protocol.ID, handler network.StreamHandler) {
	handlers.Set(h.Host, id, handler)
}

func recordMessageID(m *pb.Message) string {
	sum := sha256.Sum256(m.Data)
	return string(sum[:])
}

// validateRecord lets a record travel on only if it is the latest that we know, so
// replays stop at the first member that they reach.
func (n *Network) validateRecord(_ context.Context, from peer.ID, m *pubsub.Message) pubsub.ValidationResult {
	if !n.isMember(from) {
		return pubsub.ValidationIgnore
	}
	if err := n.learn(m.Data); err != nil {
		return pubsub.ValidationReject
	}
	// It need not be news: an exchange may have brought it a moment earlier.
	if member, _, _ := peekRecord(n.group, m.Data); bytes.Equal(m.Data, n.book.get(member).signed) {
		return pubsub.ValidationAccept
	}
	return pubsub.ValidationIgnore
}

// publishRecord sends our latest record once. GossipSub drops what is published
// before a heartbeat has put the listeners in its mesh, so it waits for that.
func (n *Network) publishRecord(now time.Time) {
	if !n.unpublished {
		return
	}
	if n.meshingSince.IsZero() || !slices.ContainsFunc(n.topic.ListPeers(), n.isMember) {
		n.meshingSince = now
	}
	if now.Sub(n.meshingSince) < meshDelay {
		return
	}
	n.unpublished, n.meshingSince = false, time.Time{}
	if err := n.topic.Publish(n.ctx, n.book.get(n.self).signed); err != nil {
		log.Debugw("cannot publish our addresses", "err", err)
	}
}
