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

// topicName returns the name of the pubsub topic for address records. It is the same as the protocol ID of
// the exchange.
func (n *Network) topicName() string { return string(exchangeProtocol(n.group)) }

// joinTopic joins the topic on which members publish their records.
func (n *Network) joinTopic() error {
	router, name := n.sharedHost.router, n.topicName()
	if err := router.RegisterTopicValidator(name, n.validateRecord, pubsub.WithValidatorInline(true)); err != nil {
		return fmt.Errorf("cannot join the group's pubsub topic; is the group already open on this router? %w", err)
	}
	// These cleanups fail only if the router has already stopped, so their errors are ignored.
	n.onClose(func() error { _ = router.UnregisterTopicValidator(name); return nil })

	topic, err := router.Join(name, pubsub.WithTopicMessageIdFn(recordMessageID))
	if err != nil {
		return fmt.Errorf("join the group's pubsub topic: %w", err)
	}
	n.onClose(func() error { _ = topic.Close(); return nil })

	// validateRecord stores each record, so we need not subscribe to the topic. It is enough to relay the topic,
	// which also makes pubsub call validateRecord for each message.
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

// validateRecord stores a record from pubsub. It lets pubsub forward the record only if it is the latest that
// we know, so a replayed record stops at the first member that it reaches.
func (n *Network) validateRecord(_ context.Context, from peer.ID, m *pubsub.Message) pubsub.ValidationResult {
	if !n.isMember(from) {
		return pubsub.ValidationIgnore
	}
	if err := n.learn(m.Data); err != nil {
		return pubsub.ValidationReject
	}
	// Accept the record even if we already had it, because an exchange may have brought it a moment earlier.
	if member, _, _ := peekRecord(n.group, m.Data); bytes.Equal(m.Data, n.addrBook.get(member).signed) {
		return pubsub.ValidationAccept
	}
	return pubsub.ValidationIgnore
}

// publishRecord publishes our latest record once. GossipSub drops messages that are published before one of
// its heartbeats has added the subscribers to its mesh. So publishRecord first waits until the topic has had
// a subscriber for meshDelay.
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
