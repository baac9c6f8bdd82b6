package notices

import (
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/stall"
)

// A watchedStream is one direction of a stream, on which every call should make progress.
type watchedStream struct {
	stream network.Stream
	timer  *stall.Timer
}

// watch calls end if a read or write stalls. The sender then opens a new stream.
func (b *Board) watch(s network.Stream, end func(error)) watchedStream {
	id := s.Conn().RemotePeer()
	return watchedStream{s, stall.NewTimer(s.Conn(), b.stallAfter, func(err error) {
		log.Warnw("reopening a stream of notices", "peer", id, "cause", err.Error())
		b.mu.Lock()
		b.stalledAt[id] = time.Now()
		b.mu.Unlock()
		end(err)
	})}
}

func (w watchedStream) Read(p []byte) (int, error) {
	w.timer.Start()
	defer w.timer.Stop()
	return w.stream.Read(p)
}

func (w watchedStream) Write(p []byte) (int, error) {
	w.timer.Start()
	defer w.timer.Stop()
	return w.stream.Write(p)
}

// Stalled reports whether a stream of notices to or from a peer has stalled lately.
func (b *Board) Stalled(id peer.ID) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return time.Since(b.stalledAt[id]) < stall.Remembered
}
