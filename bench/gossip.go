package main

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
)

// gossip is GossipSub with its default signing and mesh. The messages of one
// call go out as one publish, laid end to end.
type gossip struct {
	site
	hosts   []host.Host
	topics  []*pubsub.Topic
	stop    context.CancelFunc
	readers sync.WaitGroup
}

func startGossip(ctx context.Context, s site) (group, error) {
	g := &gossip{site: s}
	ctx, g.stop = context.WithCancel(ctx)
	for i := range s.live() {
		if err := g.addMember(ctx, i); err != nil {
			return g, err
		}
	}
	// Members connect only once all have subscribed. Their heartbeats then build
	// the mesh one after another, which leaves it as sparse as in real use.
	for i, h := range g.hosts {
		err := inParallel(g.hosts[:i], func(other host.Host) error {
			return h.Connect(ctx, peer.AddrInfo{ID: other.ID(), Addrs: other.Addrs()})
		})
		if err != nil {
			return g, err
		}
	}
	for _, topic := range g.topics {
		if err := await(ctx, func() bool { return len(topic.ListPeers()) == s.live()-1 }); err != nil {
			return g, err
		}
	}
	return g, task.Sleep(ctx, pubsub.GossipSubHeartbeatInterval+s.Delay+50*time.Millisecond)
}

func (g *gossip) addMember(ctx context.Context, member int) error {
	h, err := g.links.newHost(member, libp2p.RandomIdentity)
	if err != nil {
		return err
	}
	g.hosts = append(g.hosts, h)

	// A full queue drops messages, so each holds more than is ever under way,
	// duplicates included.
	const queue = 1 << 16
	router, err := pubsub.NewGossipSub(ctx, h,
		pubsub.WithPeerOutboundQueueSize(queue),
		pubsub.WithValidateQueueSize(queue),
		pubsub.WithMaxMessageSize(g.Batch*g.Size+pubsub.DefaultMaxMessageSize),
	)
	if err != nil {
		return err
	}
	topic, err := router.Join("bench")
	if err != nil {
		return err
	}
	g.topics = append(g.topics, topic)
	sub, err := topic.Subscribe(pubsub.WithBufferSize(queue))
	if err != nil {
		return err
	}
	g.readers.Go(func() { g.follow(ctx, member, sub) })
	return nil
}

func (g *gossip) follow(ctx context.Context, member int, sub *pubsub.Subscription) {
	for {
		pack, err := sub.Next(ctx)
		if err != nil {
			if ctx.Err() == nil {
				g.fail(fmt.Errorf("member %d: %w", member, err))
			}
			return
		}
		for msg := range slices.Chunk(pack.Data, g.Size) {
			g.deliver(member, msg)
		}
	}
}

func (g *gossip) publish(ctx context.Context, member int, msgs [][]byte) error {
	return g.topics[member].Publish(ctx, bytes.Join(msgs, nil))
}

func (g *gossip) close() error {
	g.stop()
	g.readers.Wait()
	return inParallel(g.hosts, host.Host.Close)
}
