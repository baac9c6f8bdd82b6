package notices

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
)

// A receiver receives one peer's notices. It lasts longer than any one stream, so that a peer cannot reset
// its rate limits by opening a new stream.
type receiver struct {
	opened    *rate.Limiter
	rateLimit rateLimit

	deliverMu sync.Mutex // held by the one stream handler that may call Config.Hear and Config.Gone
	heard     bool       // Hear was called since the last Gone; guarded by deliverMu

	// Service.mu guards these fields.
	handlers     int            // how many stream handlers are still running
	newest       network.Stream // the peer's latest stream; nil once that has ended
	cancelStream context.CancelFunc
	seeking      bool // the peer has a stream, and its latest notice says that it seeks us
}

func (svc *Service) handle(s network.Stream) {
	defer func() { _ = s.Reset() }()
	svc.tasks.Do(func() {
		ctx, cancel := context.WithCancel(svc.tasks.Context())
		defer cancel()
		id := s.Conn().RemotePeer()
		l := svc.admit(id, s, cancel)
		if l == nil {
			return
		}
		defer svc.release(id)
		context.AfterFunc(ctx, func() { _ = s.Reset() })
		l.deliverMu.Lock()
		defer l.deliverMu.Unlock()

		err := svc.listen(ctx, id, l, s)
		log.Debugw("a peer's notices have ended", "peer", id, "cause", err)
		if svc.endStream(id, l, s) && l.heard && svc.tasks.Context().Err() == nil {
			l.heard = false
			svc.cfg.Gone(id)
		}
	})
}

// admit makes s the peer's only stream, and ends any older one, which may date from before the peer
// restarted. It returns nil if the stream is refused.
func (svc *Service) admit(id peer.ID, s network.Stream, cancelStream context.CancelFunc) *receiver {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	if _, posted := svc.posts[id]; !posted {
		return nil
	}
	l := svc.receivers[id]
	if l == nil {
		l = &receiver{opened: rate.NewLimiter(2*streamsPerSecond, 2*streamsPerSecond), rateLimit: newRateLimit(), cancelStream: func() {}}
		svc.receivers[id] = l
	}
	if !l.opened.Allow() {
		return nil
	}
	l.cancelStream()
	l.handlers++
	l.newest, l.cancelStream = s, cancelStream
	if sender := svc.senders[id]; sender != nil {
		sender.wake()
	}
	return l
}

func (svc *Service) listen(ctx context.Context, id peer.ID, l *receiver, s network.Stream) error {
	if _, err := s.Write([]byte{acceptByte}); err != nil {
		return err
	}
	// Watch only the body of a notice for stalls. A peer may be silent for any time before the next header.
	watched := svc.watch(s, func(error) { _ = s.Reset() })
	for {
		h, err := readHeader(s)
		if err != nil {
			return err
		}
		if err := l.rateLimit.wait(ctx, h.size); err != nil {
			return err
		}
		notice, err := readNotice(watched, h, svc.bytesToKeep(id))
		if err != nil {
			return err
		}
		l.heard = true
		if err := svc.cfg.Hear(ctx, id, notice, len(notice) == h.size); err != nil {
			return err
		}
		svc.mu.Lock()
		l.seeking = h.seeking
		svc.updateSender(id)
		svc.mu.Unlock()
	}
}

// bytesToKeep returns how many bytes of a peer's notice are kept. It is small for peers that we do not seek,
// because there can be many: one faulty member can propose hundreds of newcomers, and every removed member
// may connect for ever.
func (svc *Service) bytesToKeep(id peer.ID) int {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	if svc.posts[id].Seek {
		return MaxNotice
	}
	return unsoughtBytes
}

// endStream notes that s has ended, and reports whether the peer now has no stream.
func (svc *Service) endStream(id peer.ID, l *receiver, s network.Stream) bool {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	if l.newest != s {
		return false
	}
	l.newest, l.seeking = nil, false
	svc.updateSender(id)
	return true
}

func (svc *Service) release(id peer.ID) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	svc.receivers[id].handlers--
	svc.forget(id)
}

// forget drops a peer's receiver if the peer has no post and no running handler. The caller holds mu.
func (svc *Service) forget(id peer.ID) {
	if _, posted := svc.posts[id]; !posted && svc.receivers[id].handlers == 0 {
		delete(svc.receivers, id)
	}
}
