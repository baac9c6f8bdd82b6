package bootstrap

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
)

const (
	anyTCP  = "/ip4/127.0.0.1/tcp/0"
	anyQUIC = "/ip4/127.0.0.1/udp/0/quic-v1"
)

// testGroup is a group with its identities, by member number.
type testGroup struct {
	*keys.Group
	ids []*keys.Identity
}

// newTestGroup makes a group in which member i is named m(i), and has the address addrs[i], if any.
func newTestGroup(t testing.TB, size int, addrs ...string) testGroup {
	t.Helper()
	ids := make([]*keys.Identity, size)
	for i := range ids {
		ids[i] = must(keys.NewIdentity("unsorted"))
	}
	slices.SortFunc(ids, func(a, b *keys.Identity) int { return strings.Compare(string(a.ID()), string(b.ID())) })
	for i, id := range ids {
		ids[i] = must(keys.IdentityFromKey(fmt.Sprint("m", i), id.PrivKey()))
	}
	return groupOf(ids, addrs...)
}

func groupOf(ids []*keys.Identity, addrs ...string) testGroup {
	members := make([]keys.Member, len(ids))
	for i, id := range ids {
		members[i] = keys.Member{Name: id.Name(), ID: id.ID()}
		if i < len(addrs) {
			members[i].Addrs = castAddrs(strings.Fields(addrs[i])...)
		}
	}
	return testGroup{must(keys.NewGroup("test", members)), ids}
}

// start runs a member, on the test's network unless cfg says otherwise.
func (g testGroup) start(t testing.TB, member int, cfg Config) *Network {
	t.Helper()
	cfg.Identity, cfg.Group = g.ids[member], g.Group
	if cfg.Host == nil && cfg.Listen == nil && len(g.Member(member).Addrs) == 0 {
		cfg.Listen = []ma.Multiaddr{testhost.Addr(t)}
	}
	n, err := Start(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := n.Close(); err != nil {
			t.Error(err)
		}
	})
	return n
}

// applicationHost is a host with libp2p's defaults. Without addresses, nobody can dial it.
func applicationHost(t testing.TB, id *keys.Identity, listen ...string) host.Host {
	t.Helper()
	return testhost.New(t, libp2p.Identity(id.PrivKey()), libp2p.NoListenAddrs, libp2p.ListenAddrStrings(listen...), libp2p.EnableRelay(), withoutMetrics)
}

func dialHost(ctx context.Context, from, to host.Host) error {
	return from.Connect(ctx, peer.AddrInfo{ID: to.ID(), Addrs: to.Addrs()})
}

func mustConnect(t testing.TB, n *Network, member int) {
	t.Helper()
	if err := n.Connect(t.Context(), member); err != nil {
		t.Fatalf("member %d to %d: %v", n.self, member, err)
	}
}

// awaitMesh dials as a node does until all are connected to each other.
func awaitMesh(t testing.TB, nets ...*Network) {
	t.Helper()
	eventually(t, "a full mesh", func() bool {
		whole := true
		for _, from := range nets {
			for _, to := range nets {
				whole = from.Connect(t.Context(), to.self) == nil && whole
			}
		}
		return whole
	})
}

// awaitRecords waits until all hold each other's present records.
func awaitRecords(t testing.TB, nets ...*Network) {
	t.Helper()
	for _, holder := range nets {
		for _, owner := range nets {
			eventually(t, "a record to spread", func() bool {
				return sameAddrs(holder.addrBook.get(owner.self).addrs, shareable(owner.sharedHost.ownAddrs())) && holder.addrBook.get(owner.self).serial > 0
			})
		}
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got error %v, want one line with %q", err, text)
	}
}

func freePort(t testing.TB) int {
	t.Helper()
	l := must(net.Listen("tcp4", "127.0.0.1:0"))
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port
}

func streamsOf(h host.Host) []network.Stream {
	var streams []network.Stream
	for _, conn := range h.Network().Conns() {
		streams = append(streams, conn.GetStreams()...)
	}
	return streams
}

func addrAt(addr string, id *keys.Identity) []ma.Multiaddr {
	return castAddrs(addr + "/p2p/" + id.ID().String())
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
