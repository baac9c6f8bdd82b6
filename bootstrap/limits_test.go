package bootstrap

import (
	"io"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/bcrb-net/bcrb/keys"
)

// Loopback is exempt from these limits, so the test calls the resource manager directly and dials nothing.
func TestLargestGroupFitsBehindOneAddress(t *testing.T) {
	for _, from := range []string{"/ip4/192.0.2.1/tcp/1", "/ip6/2001:db8::1/tcp/1"} {
		resources := must(newResourceManager(keys.MaxMembers, new(allowlist).streamsPerPeer))
		defer resources.Close()
		admitted := 0
		for ; admitted < 100*keys.MaxMembers; admitted++ {
			if _, err := resources.OpenConnection(network.DirInbound, true, ma.StringCast(from)); err != nil {
				break
			}
		}
		if admitted < 4*keys.MaxMembers || admitted > 16*keys.MaxMembers {
			t.Errorf("%s got %d connections", from, admitted)
		}
	}
}

// A paused log waits for a repair that uses the same connection. So a paused stream must buffer no more than
// its window, and must not block other streams. The test checks both directions on both transports.
func TestPausedStreamIsBoundedAndBlocksNoOther(t *testing.T) {
	const size = 16
	for _, listen := range []string{anyTCP, anyQUIC} {
		t.Run(listen, func(t *testing.T) {
			t.Parallel()
			g := newTestGroup(t, size)
			server := g.start(t, 0, Config{Listen: castAddrs(listen)})
			client := g.start(t, 1, Config{Peers: server.Addrs()})
			mustConnect(t, client, 0)
			for _, pair := range [][2]*Network{{client, server}, {server, client}} {
				if held := fillPausedStream(t, pair[0], pair[1]); held > streamWindow(size)+64<<10 {
					t.Errorf("a paused stream took %d bytes, over its window of %d", held, streamWindow(size))
				}
				transfer(t, pair[0], pair[1], 4<<20)
			}
		})
	}
}

// fillPausedStream lets a stream's window grow, stops its reader, and returns how
// many more bytes it takes.
func fillPausedStream(t *testing.T, from, to *Network) int {
	const warmUp = 16 << 20
	paused := make(chan struct{})
	to.Host().SetStreamHandler("/pause", func(s network.Stream) {
		_, _ = io.CopyN(io.Discard, s, warmUp)
		close(paused)
	})
	s := must(from.Host().NewStream(t.Context(), to.Host().ID(), "/pause"))
	must(s.Write(make([]byte, warmUp)))
	<-paused
	_ = s.SetWriteDeadline(time.Now().Add(300 * time.Millisecond))
	held, _ := s.Write(make([]byte, 2*maxStreamWindow))
	return held
}

func TestYamuxWindowsNeverGrow(t *testing.T) {
	for size := 1; size <= keys.MaxMembers; size++ {
		if m := newMuxer(streamWindow(size)); m.InitialStreamWindowSize != m.MaxStreamWindowSize {
			t.Fatalf("with %d members a window grows from %d to %d bytes", size, m.InitialStreamWindowSize, m.MaxStreamWindowSize)
		}
	}
}
