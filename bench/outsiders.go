package main

import (
	"context"
	"fmt"
	"io"
	"iter"
	"net/netip"
	"path/filepath"
	"strings"
	"time"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/client"
	"github.com/bcrb-net/bcrb/node/server"
	"github.com/bcrb-net/bcrb/proof"
)

// This file has the readers outside the group. They read over TCP, with tokens that have no scope.

var overTCP = server.WithNetwork(server.Network{Addr: "127.0.0.1:0"})

// clientOf returns a client with a new token for the member or replica whose home is dir.
func clientOf(ctx context.Context, dir string, api *server.Server) (*client.Client, error) {
	token, err := home.AddToken(ctx, dir, "outsider", home.Read)
	if err != nil {
		return nil, err
	}
	return client.NewRemote(api.URL(), token)
}

// openSources sets s.sources, unless that is done already. Without replicas, the sources are the members.
// Otherwise one replica follows member 0, and is the source. If there are more replicas, they follow that first
// one, and are the sources in its place.
func (s *testbed) openSources(ctx context.Context) (err error) {
	if s.sources != nil {
		return nil
	}
	if s.trust, err = proof.ParseTrust(s.nodes[0].Status().Fingerprint); err != nil {
		return err
	}
	for _, n := range s.nodes {
		api, err := server.Serve(n, overTCP)
		if err != nil {
			return err
		}
		c, err := clientOf(ctx, n.Home(), api)
		if err != nil {
			return err
		}
		s.sources = append(s.sources, c)
	}
	parent := s.sources[0]
	for i := range s.replicas {
		c, err := s.startReplica(ctx, filepath.Join(s.dir, fmt.Sprint("replica", i)), parent)
		if err != nil {
			return err
		}
		if i == 0 {
			parent = c
		}
		if i <= 1 { // the first replica of each level of the tree
			s.sources = nil
		}
		s.sources = append(s.sources, c)
	}
	return nil
}

// startReplica returns once the replica has all that the group has delivered.
func (s *testbed) startReplica(ctx context.Context, dir string, parent node.Source) (*client.Client, error) {
	replica, err := node.OpenReplica(ctx, dir, s.trust, []node.Source{parent})
	if err != nil {
		return nil, err
	}
	api, err := server.ServeReplica(replica, overTCP)
	if err != nil {
		return nil, err
	}
	s.links.uncounted[netip.MustParseAddrPort(strings.TrimPrefix(api.URL(), "http://"))] = true
	if err := await(ctx, func() bool { return replica.Delivered() == s.nodes[0].Delivered() }); err != nil {
		return nil, err
	}
	return clientOf(ctx, dir, api)
}

func (s *testbed) verifyingReader(source node.Source) *client.VerifyingReader {
	return client.NewVerifyingReader(s.trust, []node.Source{source}, client.VerifyOptions{})
}

// startFollowers spreads the followers over the sources. The auditor numbers them after the members.
func (s *testbed) startFollowers(ctx context.Context) error {
	for i := range s.followers {
		if err := s.openSources(ctx); err != nil {
			return err
		}
		s.follow(s.live()+i, func() error {
			for m, err := range s.verifyingReader(s.sources[i%len(s.sources)]).Messages(ctx, 1) {
				if err != nil {
					return err
				}
				s.deliver(s.live()+i, m.Data)
			}
			return io.EOF
		})
	}
	return nil
}

// history adds a full load to the history, and then has a plain and a verifying reader take turns to read all of
// it. Both use the calls that tail uses.
func (r *run) history(ctx context.Context) (result, error) {
	s := r.testbed
	if err := r.driver.full(ctx, r.Duration/2); err != nil {
		return result{}, err
	}
	if err := s.openSources(ctx); err != nil {
		return result{}, err
	}
	source, total := s.sources[0], s.nodes[0].Delivered()
	var plain, verified series
	// The first turn is a warm-up, in which the members also notice that the group has become quiet.
	for end := time.Now().Add(r.Duration); len(plain) < 2 || time.Now().Before(end); {
		p, err := timeRead(total, source.ReadChunks(ctx, node.Query{From: 1}, client.ReadOptions{}), func(c []node.Message) int { return len(c) })
		if err != nil {
			return result{}, err
		}
		v, err := timeRead(total, s.verifyingReader(source).Pages(ctx, node.Query{From: 1}), func(p client.VerifiedPage) int { return len(p.Messages) })
		if err != nil {
			return result{}, err
		}
		plain, verified = append(plain, p), append(verified, v)
	}
	return compared(total, plain[1:], verified[1:]), nil
}

// timeRead runs a read that must yield total messages, and returns its messages a second.
func timeRead[T any](total uint64, read iter.Seq2[T, error], count func(T) int) (float64, error) {
	start, got := time.Now(), uint64(0)
	for part, err := range read {
		if err != nil {
			return 0, err
		}
		got += uint64(count(part))
	}
	if got != total {
		return 0, fmt.Errorf("a reader got %d of the %d messages in the history", got, total)
	}
	return float64(total) / time.Since(start).Seconds(), nil
}

// compared returns the result of a load that measures a throughput beside its baseline.
func compared(messages uint64, baseline, ours series) result {
	return result{messages, map[unit]float64{
		baselineRate: baseline.median(), throughput: ours.median(), keptPercent: 100 * ours.median() / baseline.median(),
	}}
}
