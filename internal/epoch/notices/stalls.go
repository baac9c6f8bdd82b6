package notices

import (
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/stall"
)

// A watchedStream is a stream whose reads and writes are watched for stalls.
type watchedStream struct {
	stream        network.Stream
	reads, writes *stall.Timer
}

// watch wraps s so that end is called if a read or a write stalls. The sending side then opens a new stream.
func (svc *Service) watch(s network.Stream, end func(error)) watchedStream {
	id := s.Conn().RemotePeer()
	reads, writes := stall.NewTimers(s.Conn(), stall.Timeout, func(err error) {
		log.Warnw("reopening a stream of notices", "peer", id, "cause", err.Error())
		svc.mu.Lock()
		svc.stalledAt[id] = time.Now()
		svc.mu.Unlock()
		end(err)
	})
	return watchedStream{s, reads, writes}
}

func (w watchedStream) Read(p []byte) (int, error) {
	w.reads.Start()
	defer w.reads.Stop()
	return w.stream.Read(p)
}

func (w watchedStream) Write(p []byte) (int, error) {
	w.writes.Start()
	defer w.writes.Stop()
	return w.stream.Write(p)
}

// Stalled reports whether a stream of notices to or from a peer has stalled lately.
func (svc *Service) Stalled(id peer.ID) bool {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	return time.Since(svc.stalledAt[id]) < stall.ReportFor
}
