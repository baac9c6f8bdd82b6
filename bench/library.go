package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/adversary"
	"github.com/bcrb-net/bcrb/node"
)

// library is bcrb as an application embeds it, with default settings.
type library struct {
	nodes   []*node.Node
	hosts   []host.Host
	bully   *bully // nil unless the spec has one
	stop    context.CancelFunc
	readers sync.WaitGroup
}

func startLibrary(ctx context.Context, s site) (group, error) { return openLibrary(ctx, s) }

func openLibrary(ctx context.Context, s site) (*library, error) {
	g := &library{}
	ctx, g.stop = context.WithCancel(ctx)
	homes, err := home.Testnet(s.dir, s.N, s.links.base)
	if err != nil {
		return g, err
	}
	if s.Bully != "" {
		member, err := adversary.Start(homes[s.N-1])
		if err != nil {
			return g, err
		}
		g.bully = &bully{Member: member, name: filepath.Base(homes[s.N-1])}
	}
	for i := range s.live() {
		var opts []node.Option
		if g.bully != nil {
			opts = append(opts, node.WithPeers(g.bully.Addr()))
		}
		if s.Delay > 0 {
			// A node's own host would tell its peers the address behind the proxy.
			id, err := home.ReadIdentity(homes[i])
			if err != nil {
				return g, err
			}
			h, err := s.links.newHost(i, libp2p.Identity(id.PrivKey()))
			if err != nil {
				return g, err
			}
			g.hosts, opts = append(g.hosts, h), append(opts, node.WithHost(h))
		}
		n, err := node.Open(ctx, homes[i], opts...)
		if err != nil {
			return g, err
		}
		g.nodes = append(g.nodes, n)
		g.readers.Go(func() { g.follow(ctx, s, i, n) })
	}
	for _, n := range g.nodes {
		if err := await(ctx, func() bool { return connected(n.Status(), s.N-s.Down) }); err != nil {
			return g, err
		}
	}
	return g, nil
}

func (g *library) follow(ctx context.Context, s site, member int, n *node.Node) {
	for m, err := range n.Messages(ctx, 0) {
		if err != nil {
			if ctx.Err() == nil {
				s.fail(fmt.Errorf("member %d: %w", member, err))
			}
			return
		}
		switch {
		case g.bully == nil || m.Name != g.bully.name:
			s.deliver(member, m.Data)
		case member == 0:
			g.bully.delivered.Add(1)
		}
	}
}

// connected reports whether a node can deliver and sees all live members.
func connected(status node.Status, live int) bool {
	for _, m := range status.Members {
		if m.Self || m.Online {
			live--
		}
	}
	return status.Ready && live == 0
}

func (g *library) publish(ctx context.Context, member int, msgs [][]byte) (err error) {
	if len(msgs) == 1 {
		_, err = g.nodes[member].Publish(ctx, msgs[0])
	} else {
		_, err = g.nodes[member].PublishBatch(ctx, msgs)
	}
	return err
}

func (g *library) lastMember() *bully { return g.bully }

func (g *library) close() error {
	g.stop()
	g.readers.Wait()
	var err error
	if g.bully != nil {
		err = g.bully.Close()
	}
	return errors.Join(err, inParallel(g.nodes, (*node.Node).Close), inParallel(g.hosts, host.Host.Close))
}

func inParallel[T any](items []T, do func(T) error) error {
	errs := make([]error, len(items))
	var wg sync.WaitGroup
	for i, item := range items {
		wg.Go(func() { errs[i] = do(item) })
	}
	wg.Wait()
	return errors.Join(errs...)
}
