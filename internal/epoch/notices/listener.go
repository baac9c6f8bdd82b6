package notices

import (
	"context"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
)

// A listener takes one peer's notices. It outlasts the streams, so that opening another
// renews no limit.
type listener struct {
	opened *rate.Limiter
	pace   pace

	turn  sync.Mutex // held by the stream that may call Hear and Gone
	heard bool       // since the last Gone; under turn

	// Under Board.mu.
	handlers int            // that have not returned yet
	newest   network.Stream // nil once that has ended
	hangUp   context.CancelFunc
	seeking  bool // as its latest notice says, while it has a stream
}

func (b *Board) handle(s network.Stream) {
	defer func() { _ = s.Reset() }()
	b.tasks.Do(func() {
		ctx, cancel := context.WithCancel(b.tasks.Context())
		defer cancel()
		id := s.Conn().RemotePeer()
		l := b.admit(id, s, cancel)
		if l == nil {
			return
		}
		defer b.release(id)
		context.AfterFunc(ctx, func() { _ = s.Reset() })
		l.turn.Lock()
		defer l.turn.Unlock()

		err := b.listen(ctx, id, l, s)
		log.Debugw("a peer's notices have ended", "peer", id, "cause", err)
		if b.endStream(id, l, s) && l.heard && b.tasks.Context().Err() == nil {
			l.heard = false
			b.cfg.Gone(id)
		}
	})
}

// admit makes s the peer's one stream, as the one before may date from before its
// restart. It returns nil to refuse it.
func (b *Board) admit(id peer.ID, s network.Stream, hangUp context.CancelFunc) *listener {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, posted := b.posts[id]; !posted {
		return nil
	}
	l := b.listeners[id]
	if l == nil {
		l = &listener{opened: rate.NewLimiter(2*streamsPerSecond, 2*streamsPerSecond), pace: newPace(), hangUp: func() {}}
		b.listeners[id] = l
	}
	if !l.opened.Allow() {
		return nil
	}
	l.hangUp()
	l.handlers++
	l.newest, l.hangUp = s, hangUp
	if sender := b.senders[id]; sender != nil {
		sender.nudge()
	}
	return l
}

func (b *Board) listen(ctx context.Context, id peer.ID, l *listener, s network.Stream) error {
	if _, err := s.Write([]byte{welcome}); err != nil {
		return err
	}
	owed := b.watch(s, func(error) { _ = s.Reset() }) // only once a header has promised more
	for {
		h, err := readHeader(s)
		if err != nil {
			return err
		}
		if err := l.pace.wait(ctx, h.size); err != nil {
			return err
		}
		notice, err := readNotice(owed, h, b.keepOf(id))
		if err != nil {
			return err
		}
		l.heard = true
		if err := b.cfg.Hear(ctx, id, notice, len(notice) == h.size); err != nil {
			return err
		}
		b.mu.Lock()
		l.seeking = h.seeking
		b.review(id)
		b.mu.Unlock()
	}
}

// keepOf returns how many bytes of a peer's notice are kept. One faulty member can bring
// in hundreds of peers that we do not seek, and a removed one stays such a peer for good.
func (b *Board) keepOf(id peer.ID) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.posts[id].Seek {
		return MaxNotice
	}
	return unsoughtBytes
}

// endStream reports whether s was the peer's last.
func (b *Board) endStream(id peer.ID, l *listener, s network.Stream) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l.newest != s {
		return false
	}
	l.newest, l.seeking = nil, false
	b.review(id)
	return true
}

func (b *Board) release(id peer.ID) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.listeners[id].handlers--
	b.forget(id)
}

// forget drops a listener that is of no more use. It is called under mu.
func (b *Board) forget(id peer.ID) {
	if _, posted := b.posts[id]; !posted && b.listeners[id].handlers == 0 {
		delete(b.listeners, id)
	}
}
