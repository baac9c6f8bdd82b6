package node_test

import (
	"context"
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"golang.org/x/sync/errgroup"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// BenchmarkJoinAndDeliver times a whole group in one process, from connected hosts
// through the key ceremony until every member has delivered a message. 128 members
// take about 18,000 open files.
func BenchmarkJoinAndDeliver(b *testing.B) {
	for _, size := range []int{4, 31, 128} {
		b.Run(fmt.Sprint("members=", size), func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				file, homes, hosts := connectedHosts(b, size)
				b.StartTimer()
				members, ctx := errgroup.WithContext(b.Context())
				for i := range size {
					members.Go(func() error {
						return joinAndDeliver(ctx, b, homes[i], i == 0, node.WithHost(hosts[i]), node.WithJoin(file))
					})
				}
				if err := members.Wait(); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func joinAndDeliver(ctx context.Context, b *testing.B, dir string, publishes bool, opts ...node.Option) error {
	n, err := node.Open(ctx, dir, opts...)
	if err != nil {
		return err
	}
	b.Cleanup(func() { _ = n.Close() })
	if publishes {
		if _, err := n.Publish(ctx, []byte("formed")); err != nil {
			return err
		}
	}
	for m, err := range n.Messages(ctx, 0) {
		if err == nil && string(m.Data) != "formed" {
			err = fmt.Errorf("delivered %q", m.Data)
		}
		return err
	}
	return nil
}

// connectedHosts makes the homes and hosts of a new group, and connects each pair of hosts once. If both ends
// dialled, the process would run out of file descriptors.
func connectedHosts(b *testing.B, size int) (file string, homes []string, hosts []host.Host) {
	check := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	// With all members on a few cores, yamux would take a late ping for a dead connection.
	noTimeouts := *yamux.DefaultTransport
	noTimeouts.EnableKeepAlive, noTimeouts.ConnectionWriteTimeout = false, time.Hour
	var members []keys.Member
	var dials errgroup.Group
	dials.SetLimit(4)
	for i := range size {
		dir := b.TempDir()
		member, err := node.Init(dir, fmt.Sprint("m", i))
		check(err)
		id, err := home.ReadIdentity(dir)
		check(err)
		h, err := libp2p.New(libp2p.Identity(id.PrivKey()), libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableMetrics(),
			libp2p.Transport(tcp.NewTCPTransport), libp2p.Muxer(yamux.ID, &noTimeouts), libp2p.ResourceManager(new(network.NullResourceManager)))
		check(err)
		b.Cleanup(func() { _ = h.Close() })
		for _, other := range hosts {
			dials.Go(func() error { return h.Connect(b.Context(), *host.InfoFromHost(other)) })
		}
		members, homes, hosts = append(members, member), append(homes, dir), append(hosts, h)
	}
	check(dials.Wait())
	file = filepath.Join(b.TempDir(), "group.toml")
	_, err := node.CreateGroup(file, "large", members...)
	check(err)
	return file, homes, hosts
}
