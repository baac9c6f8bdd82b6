package bootstrap

import (
	"io"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
)

func TestRelayCarriesMembersUntilThereIsADirectWay(t *testing.T) {
	g := newTestGroup(t, 4)
	relay := g.start(t, 0, Config{Relay: true})
	a := g.start(t, 1, Config{Host: applicationHost(t, g.ids[1]), Peers: relay.Addrs()})
	b := g.start(t, 2, Config{Host: applicationHost(t, g.ids[2]), Peers: relay.Addrs()})
	awaitMesh(t, relay, a, b)
	if a.sharedHost.directConn(g.ids[2].ID()) != nil {
		t.Fatal("a direct connection between hosts that do not listen")
	}
	transfer(t, a, b, 4<<20) // a default relay stops at 128 KiB

	// Reservations end when the relay stops, and must be made again when it is back.
	addrs := relay.sharedHost.ownAddrs()
	relay.Close()
	eventually(t, "the circuit to end", func() bool { return !a.connected(2) && !b.connected(1) })
	awaitMesh(t, g.start(t, 0, Config{Relay: true, Listen: addrs}), a, b)

	eventually(t, "the relay to refuse an absent member", func() bool {
		return strings.Contains(a.Connect(t.Context(), 3).Error(), "relay: the member is not connected to it")
	})

	if err := b.Host().Network().Listen(castAddrs(anyTCP)...); err != nil {
		t.Fatal(err)
	}
	eventually(t, "a direct connection", func() bool { return a.sharedHost.directConn(g.ids[2].ID()) != nil })
}

// transfer sends size bytes on a new stream, and waits until all have arrived.
func transfer(t testing.TB, from, to *Network, size int) {
	t.Helper()
	arrived := make(chan int64, 1)
	to.Host().SetStreamHandler("/sink", func(s network.Stream) {
		defer s.Close()
		count, _ := io.CopyBuffer(struct{ io.Writer }{io.Discard}, s, make([]byte, 256<<10))
		arrived <- count
	})
	s := must(from.Host().NewStream(t.Context(), to.Host().ID(), "/sink"))
	chunk := make([]byte, 1<<20)
	for left := size; left > 0; {
		left -= must(s.Write(chunk[:min(left, len(chunk))]))
	}
	s.Close()
	if got := <-arrived; got != int64(size) {
		t.Fatalf("%d bytes arrived, want %d", got, size)
	}
}
