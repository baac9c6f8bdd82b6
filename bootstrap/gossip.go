package bootstrap

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/peer"
)

// topicName is the same as the name of the exchange.
func (n *Network) topicName() string { return string(exchangeProtocol(n.group)) }

// joinTopic joins the topic on which members publish their records.
func (n *Network) joinTopic() error {
	router, name := n.sharedHost.router, n.topicName()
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
	if member, _, _ := peekRecord(n.group, m.Data); bytes.Equal(m.Data, n.addrBook.get(member).signed) {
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
	if err := n.topic.Publish(n.ctx, n.addrBook.get(n.self).signed); err != nil {
		log.Debugw("cannot publish our addresses", "err", err)
	}
}
