package main

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/internal/lab/localgroup"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// A publishMethod is one way to publish to bcrb. It makes a publisher from the nodes of a group.
type publishMethod func(*testbed, []*node.Node) (publisher, error)

// library returns the system that runs bcrb as an application would embed it, with default settings.
func library(w publishMethod, limits func(spec) (batch, window int)) system {
	start := func(ctx context.Context, s *testbed) (_ publisher, err error) {
		if s.nodes, err = startNodes(ctx, s); err != nil {
			return nil, err
		}
		if err := s.startFollowers(ctx); err != nil {
			return nil, err
		}
		return w(s, s.nodes)
	}
	return system{start: start, limits: limits, ordered: true, hasDelay: true, isLibrary: true}
}

// A flooder is the member that the benchmarks call the bully. It votes correctly, but on request it publishes
// as fast as it can, without the pacing that a real node applies.
type flooder struct {
	*adversary.Member
	name      string
	delivered atomic.Uint64 // how many of its messages member 0 has delivered
}

func startNodes(ctx context.Context, s *testbed) ([]*node.Node, error) {
	g, err := localgroup.NewWithOrder(s.dir, s.n, s.order)
	if err != nil {
		return nil, err
	}
	if s.bully > 0 {
		s.flooder = &flooder{name: g.Name(s.n - 1)}
		if s.flooder.Member, err = adversary.Start(g.Home(s.n - 1)); err != nil {
			return nil, err
		}
	}
	for member := range s.live() {
		opts, err := s.nodeOptions(member, g.Home(member))
		if err != nil {
			return nil, err
		}
		n, err := g.Start(ctx, member, opts...)
		if err != nil {
			return nil, err
		}
		s.follow(member, func() error { return s.readNode(ctx, member, n) })
	}
	return g.Running(), g.AwaitLinks(ctx)
}

func (s *testbed) nodeOptions(member int, home string) ([]node.Option, error) {
	if s.bully > 0 {
		return []node.Option{node.WithPeers(s.flooder.Addr())}, nil
	}
	if s.delay == 0 && s.followers == 0 && (s.asker != "member" || member < s.live()-1) {
		return nil, nil
	}
	// Give the node a host of ours. With its own host, the node would advertise its real address, and peers
	// would bypass the delaying proxy. Nor could we count its requests for signatures, or add our own.
	text, err := os.ReadFile(filepath.Join(home, "identity.key"))
	if err != nil {
		return nil, err
	}
	id, err := keys.ParseIdentity(text)
	if err != nil {
		return nil, err
	}
	s.lastHost, err = s.links.newHost(member, libp2p.Identity(id.PrivKey()))
	return []node.Option{node.WithHost(countingHost{s.lastHost, &s.links.signRequests})}, err
}

// A countingHost counts its node's requests for signatures. Each has a stream of its own.
type countingHost struct {
	host.Host
	requests *atomic.Uint64
}

func (h countingHost) NewStream(ctx context.Context, to peer.ID, ids ...protocol.ID) (network.Stream, error) {
	if strings.HasPrefix(string(ids[0]), "/bcrb/sign/") {
		h.requests.Add(1)
	}
	return h.Host.NewStream(ctx, to, ids...)
}

func (s *testbed) readNode(ctx context.Context, member int, n *node.Node) error {
	for m, err := range n.Messages(ctx, 0) {
		switch {
		case err != nil:
			return err
		case s.flooder == nil || m.Name != s.flooder.name:
			s.deliver(member, m.Data)
		case member == 0:
			s.flooder.delivered.Add(1)
		}
	}
	return io.EOF
}

func publishBatch(s *testbed, nodes []*node.Node) (publisher, error) {
	return func(ctx context.Context, caller int, msgs [][]byte) error {
		_, err := nodes[s.memberOf(caller)].PublishBatch(ctx, msgs)
		return err
	}, nil
}

func publishEach(s *testbed, nodes []*node.Node) (publisher, error) {
	return s.oneByOne(func(ctx context.Context, member int, msg []byte) error {
		_, err := nodes[member].Publish(ctx, msg)
		return err
	}), nil
}

func publishAndAwait(s *testbed, nodes []*node.Node) (publisher, error) {
	return s.oneByOne(func(ctx context.Context, member int, msg []byte) error {
		seq, err := nodes[member].Publish(ctx, msg)
		if err != nil {
			return err
		}
		return nodes[member].AwaitDelivery(ctx, seq)
	}), nil
}

// publishAsync ignores the receipts, because the auditor checks that every message arrives.
func publishAsync(s *testbed, nodes []*node.Node) (publisher, error) {
	return s.oneByOne(func(ctx context.Context, member int, msg []byte) error {
		_, err := nodes[member].PublishAsync(ctx, msg)
		return err
	}), nil
}

// oneByOne makes a publisher of a function that sends one message.
func (s *testbed) oneByOne(send func(ctx context.Context, member int, msg []byte) error) publisher {
	return func(ctx context.Context, caller int, msgs [][]byte) error {
		member := s.memberOf(caller)
		for _, msg := range msgs {
			if err := send(ctx, member, msg); err != nil {
				return err
			}
		}
		return nil
	}
}
