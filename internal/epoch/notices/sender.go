package notices

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/wire"
)

var (
	errLost       = errors.New("connection lost")
	errNoAnswer   = errors.New("connected, but it does not answer")
	errNotRunning = errors.New("connected, but it is not running the group")
	errRefused    = errors.New("it does not listen to this node")
	errBetterConn = errors.New("moving to a newer connection")
)

// A sender keeps a stream open to one peer, and sends our latest notice on it.
type sender struct {
	service   *Service
	id        peer.ID
	stop      context.CancelFunc
	rateLimit rateLimit
	changed   task.Signal // raised when post may have changed
	retry     task.Signal // raised when a new attempt may succeed

	// Service.mu guards these fields.
	post    Post
	trouble error
	conn    network.Conn // the connection of the latest attempt, or nil
	abort   context.CancelCauseFunc
}

func startSender(svc *Service, id peer.ID, post Post) *sender {
	ctx, stop := context.WithCancel(svc.tasks.Context())
	s := &sender{service: svc, id: id, stop: stop, rateLimit: newRateLimit(), changed: task.NewSignal(), retry: task.NewSignal(), post: post}
	svc.tasks.Go(func() { s.run(ctx) })
	return s
}

// wake makes the sender retry at once, and moves it to a better connection if there is one. These streams
// have no heartbeats, so a newer connection is the only early sign that the peer has restarted and our stream
// is dead. The caller holds Service.mu.
func (s *sender) wake() {
	s.retry.Raise()
	if best := s.bestConn(); s.conn != nil && best != nil && best != s.conn {
		s.abort(errBetterConn)
	}
}

// bestConn prefers direct connections, and then new ones. It may return nil.
func (s *sender) bestConn() (best network.Conn) {
	for _, c := range s.service.cfg.Host.Network().ConnsToPeer(s.id) {
		switch {
		case c.Stat().Limited || c.IsClosed():
		case best == nil, isDirect(c) && !isDirect(best):
			best = c
		case isDirect(c) == isDirect(best) && c.Stat().Opened.After(best.Stat().Opened):
			best = c
		}
	}
	return best
}

func isDirect(c network.Conn) bool {
	_, err := c.RemoteMultiaddr().ValueForProtocol(multiaddr.P_CIRCUIT)
	return err != nil
}

func (s *sender) run(ctx context.Context) {
	attempts := rate.NewLimiter(streamsPerSecond, streamsPerSecond)
	for pause := firstRetry; attempts.Wait(ctx) == nil; pause *= 2 {
		began := time.Now()
		err := s.attempt(ctx)
		if errors.Is(err, errBetterConn) {
			pause = firstRetry
			continue
		}
		wasWell := s.report(err) == nil
		switch {
		case wasWell && time.Since(began) > lastRetry:
			pause = firstRetry
		case errors.Is(err, ErrOldRelease):
			pause = min(pause, oldReleaseRetry)
		default:
			pause = min(pause, lastRetry)
		}
		select {
		case <-time.After(pause/2 + rand.N(pause)): // jitter, so that two peers do not dial at once
		case <-s.retry:
		case <-ctx.Done():
		}
	}
}

func (s *sender) report(trouble error) (before error) {
	s.service.mu.Lock()
	defer s.service.mu.Unlock()
	before, s.trouble = s.trouble, trouble
	return before
}

func (s *sender) latest() Post {
	s.service.mu.Lock()
	defer s.service.mu.Unlock()
	return s.post
}

// attempt opens one stream and sends notices on it until it ends. It returns why the stream ended.
func (s *sender) attempt(ctx context.Context) error {
	if s.latest().Seek {
		if err := s.service.cfg.Reach(ctx, s.id); err != nil {
			return err
		}
	}
	ctx, abort := context.WithCancelCause(ctx)
	s.service.mu.Lock()
	conn := s.bestConn()
	s.conn, s.abort = conn, abort
	s.service.mu.Unlock()

	if conn == nil {
		abort(errLost)
	} else {
		abort(s.runStream(ctx, abort, conn))
	}
	return context.Cause(ctx)
}

func (s *sender) runStream(ctx context.Context, abort context.CancelCauseFunc, conn network.Conn) error {
	opening := time.AfterFunc(openTimeout, func() { abort(errNoAnswer) })
	defer opening.Stop()
	stream, err := conn.NewStream(ctx)
	if err != nil {
		return errLost
	}
	defer func() { _ = stream.Reset() }()
	context.AfterFunc(ctx, func() { _ = stream.Reset() })
	if err := s.handshake(stream); err != nil {
		return err
	}
	opening.Stop()
	if err := checkSize(s.latest()); err != nil {
		return err
	}
	_ = s.report(nil)

	var watcher sync.WaitGroup
	watcher.Go(func() {
		_, _ = stream.Read(make([]byte, 1)) // the peer sends nothing more, so this returns when the stream ends
		abort(errLost)
	})
	abort(s.send(ctx, s.service.watch(stream, abort)))
	watcher.Wait()
	return context.Cause(ctx)
}

// whyUnsupported says why a peer does not serve notices. If it announces the log of epoch 0 but not notices,
// it runs an older release. Otherwise it is starting, stopping or not running the group.
func (s *sender) whyUnsupported(id peer.ID) error {
	firstLog := wire.LogProtocol(s.service.cfg.First)
	listed, _ := s.service.cfg.Host.Peerstore().SupportsProtocols(id, firstLog, s.service.protocol) // empty on an error
	if slices.Equal(listed, []protocol.ID{firstLog}) {
		return ErrOldRelease
	}
	return errNotRunning
}

// handshake negotiates the protocol and waits for acceptByte. It asks the peer for the protocol by name,
// because the host's cached list of the peer's protocols may be out of date.
func (s *sender) handshake(stream network.Stream) error {
	err := multistream.SelectProtoOrFail(s.service.protocol, stream)
	if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		return s.whyUnsupported(stream.Conn().RemotePeer())
	}
	if err == nil {
		var reply [1]byte
		_, err = io.ReadFull(stream, reply[:])
		if err == nil && reply[0] == acceptByte {
			return stream.SetProtocol(s.service.protocol)
		}
	}
	if stream.Conn().IsClosed() {
		return errLost
	}
	// A peer refuses us by resetting the stream, and the reset may overtake its answer about the protocol. So any
	// other failure on a live connection counts as a refusal.
	return errRefused
}

func (s *sender) send(ctx context.Context, w io.Writer) error {
	for {
		post := s.latest()
		if err := checkSize(post); err != nil {
			return err
		}
		if writePost(w, post) != nil {
			return errLost
		}
		if err := s.rateLimit.wait(ctx, len(post.Notice)); err != nil {
			return err
		}
		for post.equal(s.latest()) {
			select {
			case <-s.changed:
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func (p Post) equal(q Post) bool { return p.Seek == q.Seek && bytes.Equal(p.Notice, q.Notice) }

func checkSize(p Post) error {
	if len(p.Notice) > MaxNotice {
		return fmt.Errorf("our notice has %d bytes, and at most %d can be sent", len(p.Notice), MaxNotice)
	}
	return nil
}

func writePost(w io.Writer, p Post) error {
	if _, err := w.Write(header{seeking: p.Seek, size: len(p.Notice)}.append(nil)); err != nil {
		return err
	}
	for piece := range slices.Chunk(p.Notice, pieceBytes) {
		if _, err := w.Write(piece); err != nil {
			return err
		}
	}
	return nil
}
