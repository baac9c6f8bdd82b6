package notices

import (
	"io"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
)

func TestASenderReopensAStreamThatTakesNothing(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		a, b := newConnectedPair(t)
		a.start()
		opened := make(chan network.Stream, streamsPerSecond)
		b.host.SetStreamHandler(a.protocol, func(s network.Stream) {
			_, _ = s.Write([]byte{acceptByte})
			opened <- s
		})
		a.Post(map[peer.ID]Post{b.id(): {Notice: make([]byte, 1<<20), Seek: true}})
		<-opened
		if _, err := readHeader(<-opened); err != nil || !a.Stalled(b.id()) {
			t.Errorf("the second stream gave %v; the stall is reported: %t", err, a.Stalled(b.id()))
		}
	})
}

func TestAListenerEndsAStreamThatStopsWithinANotice(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		a, b := newConnectedPair(t)
		a.start()
		a.tell(b, "hello", false)
		s := must(b.host.NewStream(t.Context(), a.id(), a.protocol))
		must(s.Write(append(header{size: 100}.append(nil), "only the start"...)))
		if _, err := io.ReadAll(s); err == nil || !a.Stalled(b.id()) {
			t.Errorf("the stream ended with %v; the stall is reported: %t", err, a.Stalled(b.id()))
		}
	})
}
