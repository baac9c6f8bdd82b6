// Package history lets a newcomer copy the messages that its group delivered before it joined, from members
// that it does not trust individually. [Serve] is the serving side, and [Copy] is the newcomer's.
//
// The newcomer asks each member of the previous epoch for its list of each author's batches. Package merge
// turns those lists into one order. The newcomer then fetches each batch's ciphertext from any member, and
// places the batch: it writes the batch to the store, just below those copied so far.
package history

import (
	"bufio"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/bcrb-net/bcrb/internal/base/handlers"
	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/epoch/merge"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
)

var (
	errNotAllowed = errors.New("the peer is not a member")
	errStopped    = errors.New("history is no longer served")
)

// Serve serves the store's history to the peers for which allowed returns true. It calls allowed at every
// request, and again before every write. A leaver may be allowed, because newcomers may be waiting for it to
// finish its own copying. A leaver gets nothing from after its last epoch. Once stop has returned, the store
// is no longer used.
func Serve(h host.Host, first keys.GroupID, s *store.Store, allowed func(peer.ID) bool) (stop func()) {
	srv := &server{store: s, allowed: allowed, tasks: task.NewGroup(context.Background()), peers: map[peer.ID]*peerLimits{}}
	handlers.Set(h, ProtocolID(first), func(stream network.Stream) {
		// The error is dropped. The peer sees only that the stream ends, and the store reports its own
		// errors.
		srv.tasks.Do(func() { _ = srv.serve(stream) })
		_ = stream.Reset()
	})
	return func() {
		if srv.tasks.Stop(errStopped) {
			handlers.Remove(h, ProtocolID(first))
		}
		srv.tasks.Wait()
	}
}

type server struct {
	store   *store.Store
	allowed func(peer.ID) bool
	tasks   *task.Group

	mu    sync.Mutex
	peers map[peer.ID]*peerLimits // only peers that have been allowed
}

// peerLimits holds the limits for one peer, which all its streams share.
type peerLimits struct {
	limiter *rate.Limiter
	streams chan struct{}
	evict   [numChannels]context.CancelFunc // by channel: ends its stream; guarded by server.mu
}

func (s *server) peerLimits(id peer.ID) *peerLimits {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.peers[id] == nil {
		s.peers[id] = &peerLimits{
			limiter: rate.NewLimiter(peerBytesPerSecond, peerBurstBytes),
			streams: make(chan struct{}, maxStreams),
		}
	}
	return s.peers[id]
}

// takeChannel ends the peer's previous stream on that channel. A peer that has restarted cannot close its old
// streams itself.
func (s *server) takeChannel(g *peerLimits, channel byte, cancel context.CancelFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if g.evict[channel] != nil {
		g.evict[channel]()
	}
	g.evict[channel] = cancel
}

func (s *server) serve(stream network.Stream) error {
	id := stream.Conn().RemotePeer()
	if !s.allowed(id) {
		return errNotAllowed
	}
	g := s.peerLimits(id)
	select {
	case g.streams <- struct{}{}:
		defer func() { <-g.streams }()
	default:
		return nil
	}
	ctx, cancel := context.WithCancel(s.tasks.Context())
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()

	channel, err := readOpening(stream)
	if err != nil {
		return err
	}
	s.takeChannel(g, channel, cancel)
	v := &session{server: s, ctx: ctx, id: id, stream: stream, limiter: g.limiter}
	if channel == listChannel {
		return v.answerAll(v.sendPages)
	}
	return v.answerAll(v.sendCiphertexts)
}

func readOpening(stream network.Stream) (channel byte, err error) {
	_ = stream.SetReadDeadline(time.Now().Add(readTimeout))
	opening, err := readBytes(stream, 2)
	if err != nil {
		return 0, err
	}
	if opening[0] != version || opening[1] >= numChannels {
		return 0, codec.ErrMalformed
	}
	return opening[1], stream.SetReadDeadline(time.Time{})
}

// A session is the serving end of one stream.
type session struct {
	*server
	ctx     context.Context
	id      peer.ID
	stream  network.Stream
	limiter *rate.Limiter
}

func (v *session) answerAll(send func(w io.Writer, request []byte) error) error {
	w := bufio.NewWriterSize(v, bufferBytes)
	for {
		request, err := readRecord(v.stream, maxRequest)
		if err != nil {
			return err
		}
		if !v.allowed(v.id) {
			return errNotAllowed
		}
		if err := v.charge(requestCost); err != nil {
			return err
		}
		if err := send(w, request); err != nil {
			return err
		}
		if err := w.Flush(); err != nil {
			return err
		}
	}
}

func (v *session) charge(cost int) error { return v.limiter.WaitN(v.ctx, cost) }

// Write sends data at the peer's rate limit, after checking again that the peer is allowed. Without that check, a
// member that is about to be removed could ask for batches that do not exist yet. It could then read the answer
// so slowly that we would look those batches up only after the next epoch had delivered them.
func (v *session) Write(data []byte) (written int, err error) {
	if !v.allowed(v.id) {
		return 0, errNotAllowed
	}
	for written < len(data) && err == nil {
		piece := data[written:min(written+2*bufferBytes, len(data))]
		if err := v.charge(len(piece)); err != nil {
			return written, err
		}
		_ = v.stream.SetWriteDeadline(time.Now().Add(writeTimeout))
		var n int
		n, err = v.stream.Write(piece)
		written += n
	}
	return written, err
}

func (v *session) sendPages(w io.Writer, record []byte) error {
	requests, err := decodeRequests(record)
	if err != nil {
		return err
	}
	// We may report a missing batch as pruned only if we must once have had it: the store had finished copying,
	// and the batch's epoch had ended. Check both before reading the lists. Otherwise a batch that arrived just
	// after we looked for it would be reported as pruned.
	copying, ended := v.store.Summary().Copying, v.store.Membership().Seqs()
	lastSeqs, hasLeft := v.seqsOnLeaving()
	for _, q := range requests {
		page := merge.Page{Request: q}
		later := hasLeft && (q.Author >= len(lastSeqs) || q.UpTo > lastSeqs[q.Author])
		if q.Author < len(ended) && !later {
			if page.Entries, err = v.list(q); err != nil {
				return err
			}
			if len(page.Entries) > 0 && v.leftBefore(page.Entries[0].Epoch) {
				page.Entries = nil
			} else if len(page.Entries) == 0 && !copying && q.UpTo <= ended[q.Author] {
				page.Oldest = v.store.Summary().Oldest
			}
		}
		if err := v.charge(pageCost + entryCost*len(page.Entries)); err != nil {
			return err
		}
		if err := writeRecord(w, encodePage(page)); err != nil {
			return err
		}
	}
	return nil
}

// leftBefore reports whether the peer is a former member that is neither in the given epoch nor in any later
// one.
func (v *session) leftBefore(epoch uint64) bool {
	c := v.store.Membership()
	for later := min(epoch, c.Latest()); later <= c.Latest(); later++ {
		if c.Lists(later, v.id) {
			return false
		}
	}
	_, former := c.Author(v.id)
	return former
}

// seqsOnLeaving reports whether the peer has left the group. If so, it returns each author's last seq at the
// end of the peer's last epoch.
func (v *session) seqsOnLeaving() (seqs []uint64, hasLeft bool) {
	c := v.store.Membership()
	if !v.leftBefore(c.Latest()) {
		return nil, false
	}
	without := c.Latest()
	for without > 0 && !c.Lists(without-1, v.id) {
		without--
	}
	return c.Until(without).Seqs(), true
}

func (v *session) list(q merge.Request) ([]merge.Entry, error) {
	listed, err := v.store.List(q.Author, q.UpTo, q.Limit)
	entries := make([]merge.Entry, len(listed))
	for i, l := range listed {
		entries[i] = merge.Entry(l)
	}
	return entries, err
}

func (v *session) sendCiphertexts(w io.Writer, record []byte) error {
	locations, err := decodeLocations(record)
	if err != nil {
		return err
	}
	if err := v.charge(lookupCost * len(locations)); err != nil {
		return err
	}
	before, sent := v.store.Summary(), 0
	for _, l := range locations {
		data, err := v.stored(l)
		if err != nil {
			return err
		}
		if err := writeAnswer(w, answer{data: data, pruned: !before.Copying && l.epoch < before.Epoch}); err != nil {
			return err
		}
		sent += len(data)
		if sent >= runBytes {
			break
		}
	}
	return nil
}

// stored returns a ciphertext, or nil if we lack it or the peer may not have it. It checks that the peer may have
// the ciphertext before it reads the disk. Only bytes that we send count against the peer's rate limit, so the
// peer could otherwise make us read large ciphertexts almost for free. It checks again afterwards, because the
// epoch may have changed meanwhile.
func (v *session) stored(l location) ([]byte, error) {
	if v.leftBefore(l.epoch) {
		return nil, nil
	}
	data, err := v.store.Stored(l.author, l.epoch, l.slot)
	if err != nil || v.leftBefore(l.epoch) {
		return nil, err
	}
	return data, nil
}
