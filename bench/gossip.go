package main

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"
)

func gossipLimits(s spec) (batch, window int) {
	if s.delay > 0 {
		return 1, min(512, s.fit(16<<20))
	}
	return 1, min(max(2, 128/s.n), s.fit(8<<20))
}

// startGossip starts GossipSub with its default signing and mesh. The messages of one call are concatenated
// and sent in one publish.
func startGossip(ctx context.Context, s *testbed) (_ publisher, err error) {
	hosts, topics := make([]host.Host, s.live()), make([]*pubsub.Topic, s.live())
	for i := range hosts {
		if hosts[i], err = s.links.newHost(i, libp2p.RandomIdentity); err != nil {
			return nil, err
		}
		if topics[i], err = s.subscribe(ctx, i, hosts[i]); err != nil {
			return nil, err
		}
	}
	// Members connect only once all have subscribed. Their heartbeats then build
	// the mesh one after another, which leaves it as sparse as in real use.
	for i, h := range hosts {
		var dials errgroup.Group
		for _, other := range hosts[:i] {
			dials.Go(func() error { return h.Connect(ctx, peer.AddrInfo{ID: other.ID(), Addrs: other.Addrs()}) })
		}
		if err := dials.Wait(); err != nil {
			return nil, err
		}
	}
	for _, topic := range topics {
		if err := await(ctx, func() bool { return len(topic.ListPeers()) == s.live()-1 }); err != nil {
			return nil, err
		}
	}
	publish := func(ctx context.Context, caller int, msgs [][]byte) error {
		return topics[s.memberOf(caller)].Publish(ctx, bytes.Join(msgs, nil))
	}
	return publish, sleep(ctx, pubsub.GossipSubHeartbeatInterval+s.delay+50*time.Millisecond)
}

func (s *testbed) subscribe(ctx context.Context, member int, h host.Host) (*pubsub.Topic, error) {
	// A full queue drops messages, so each queue has room for more than is ever in flight, including
	// duplicates.
	const queue = 1 << 16
	router, err := pubsub.NewGossipSub(ctx, h,
		pubsub.WithPeerOutboundQueueSize(queue),
		pubsub.WithValidateQueueSize(queue),
		pubsub.WithMaxMessageSize(s.batch*s.size+pubsub.DefaultMaxMessageSize),
	)
	if err != nil {
		return nil, err
	}
	topic, err := router.Join("bench")
	if err != nil {
		return nil, err
	}
	sub, err := topic.Subscribe(pubsub.WithBufferSize(queue))
	if err != nil {
		return nil, err
	}
	s.follow(member, func() error {
		for {
			pack, err := sub.Next(ctx)
			if err != nil {
				return err
			}
			for msg := range slices.Chunk(pack.Data, s.size) {
				s.deliver(member, msg)
			}
		}
	})
	return topic, nil
}
