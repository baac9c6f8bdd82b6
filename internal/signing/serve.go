package signing

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/osfile"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
)

var errNotMember = errors.New("the peer is not a member")

// peerLimits holds the limits that all of one peer's requests share.
type peerLimits struct {
	streams semaphore
	// message is held from reading a message for askMessage until it has been sent. So a peer that does not
	// read its answers holds only one message in our memory.
	message           semaphore
	ordinary, leading *budget
}

func (s *Service) limitsOf(id peer.ID) *peerLimits {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.peers[id] == nil {
		s.peers[id] = &peerLimits{
			streams: make(semaphore, maxStreams), message: make(semaphore, 1), ordinary: newBudget(false), leading: newBudget(true),
		}
	}
	return s.peers[id]
}

// serve answers the request on a stream. After any error but a refusal, the peer sees only that the stream ends.
func (s *Service) serve(stream network.Stream) {
	asker := stream.Conn().RemotePeer()
	if s.at() == nil || !s.mayCopyChain(asker) {
		return
	}
	limits := s.limitsOf(asker)
	if !limits.streams.tryAcquire() {
		return
	}
	defer limits.streams.release()
	var watcher sync.WaitGroup
	defer watcher.Wait()
	ctx, cancel := context.WithTimeout(s.tasks.Context(), streamTimeout)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = stream.Reset() })

	record, err := readRecord(stream, maxRequest)
	if err != nil {
		return
	}
	// The asker resets the stream once it has the answer, or no longer needs it.
	watcher.Go(func() {
		_, _ = stream.Read(make([]byte, 1))
		cancel()
	})
	if s.reply(ctx, stream, asker, limits, record) == nil {
		<-ctx.Done() // a reset from our side could overtake the answer
	}
}

// reply charges the asker for a request, and writes the answer or the refusal.
func (s *Service) reply(ctx context.Context, w io.Writer, asker peer.ID, limits *peerLimits, record []byte) error {
	q, malformed := decodeRequest(record)
	b := limits.ordinary
	if q.leading {
		b = limits.leading
	}
	if err := s.spend(ctx, b, func() int64 { return requestCost }); err != nil {
		return err
	}
	if malformed != nil {
		return writeRecord(w, []byte{byte(errMalformed)})
	}
	if q.kind == askMessage {
		if err := limits.message.acquire(ctx); err != nil {
			return err
		}
		defer limits.message.release()
	}
	answer, err := s.answer(ctx, asker, b, q)
	if r, refused := errors.AsType[refusal](err); refused {
		answer = []byte{byte(r)}
	} else if err != nil {
		return err
	}
	return writeRecord(w, answer)
}

// mayCopyChain reports whether a peer is a member, or a leaver that is not released yet. Such a leaver may have
// to pass the chain on to the newcomers that replace it.
func (s *Service) mayCopyChain(id peer.ID) bool {
	c := s.store.Membership()
	return c.Lists(c.Latest(), id) || slices.ContainsFunc(s.store.Kept(), func(epoch uint64) bool { return c.Lists(epoch, id) })
}

func (s *Service) answer(ctx context.Context, asker peer.ID, b *budget, q request) ([]byte, error) {
	if q.kind == askChain {
		return s.answerChain(ctx, asker, b, q.epoch)
	}
	if err := s.awaitRanges(ctx, asker, q); err != nil {
		return nil, err
	}
	var batches []store.Batch
	var unlisted error
	err := s.spend(ctx, b, func() int64 {
		if batches, unlisted = s.batchesFor(q); unlisted != nil {
			return batchCost * int64(len(batches))
		}
		return costOf(batches, q.topics)
	})
	if err != nil {
		return nil, err
	}
	if unlisted != nil {
		return nil, s.refusalFor(unlisted)
	}
	if err := s.workers.acquire(ctx); err != nil {
		return nil, err
	}
	defer s.workers.release()
	statement, messages, err := digest(s.store.Membership(), q, batches, s.store.TryPlaintext, q.kind == askMessage)
	if err != nil {
		return nil, s.refusalFor(err)
	}
	signature := signed.Sign(s.cfg.Identity, statement)
	answer := append([]byte{0}, signature[:]...)
	if q.kind == askMessage {
		answer = appendMessage(answer, messages[0])
	}
	return answer, nil
}

// awaitRanges waits, for up to deliveryWait, until this member runs the epoch that is to vouch and has delivered
// q's ranges. It reads both from one summary, so the ranges cannot reach into a later epoch.
func (s *Service) awaitRanges(ctx context.Context, asker peer.ID, q request) error {
	timeout := time.NewTimer(deliveryWait)
	defer timeout.Stop()
	for {
		summary, grown := s.store.Watch()
		c, lacking := s.store.Membership(), errOtherEpoch
		switch {
		case !c.Lists(c.Latest(), asker):
			return errNotMember
		case s.at().Left || !c.Lists(summary.Epoch, s.self()) || summary.Epoch > q.epoch:
			return errOtherEpoch
		case summary.Epoch < q.epoch:
		case c.Epochs[q.epoch].ID != q.epochID:
			return errOtherEpoch
		case isDelivered(summary.LastSeqs(), q.ranges):
			return nil
		default:
			lacking = errBehind
		}
		select {
		case <-grown:
		case <-timeout.C:
			return lacking
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func isDelivered(lastSeqs []uint64, ranges []seqRange) bool {
	return !slices.ContainsFunc(ranges, func(r seqRange) bool { return r.author >= len(lastSeqs) || r.last > lastSeqs[r.author] })
}

// batchesFor returns the batches that hold q's ranges, which must be delivered. With an error, it returns those
// that it has looked up so far.
func (s *Service) batchesFor(q request) (all []store.Batch, _ error) {
	size := 0
	for _, r := range q.ranges {
		if r.after == r.last {
			continue
		}
		batches, err := s.store.BatchesOf(r.author, r.after, r.last, maxRangeBatches+1-len(all))
		if all = append(all, batches...); err != nil {
			return all, err
		}
		for _, b := range batches {
			// A page's floor is each sender's seq at the start of the page's epoch. Without this check, an asker could
			// name an earlier epoch, and its lower floor would hide that a reader has missed messages.
			if q.kind == askPage && b.Epoch != q.pageEpoch {
				return all, errMalformed
			}
			size += b.Size
		}
		if len(all) > maxRangeBatches || size > maxRangeBytes {
			return all, errMalformed
		}
	}
	return all, s.checkIndexes(q, all)
}

// refusalFor turns an error from reading the history into a refusal, unless the error may pass. To the asker,
// damaged messages are as good as pruned.
func (s *Service) refusalFor(err error) error {
	switch {
	case errors.Is(err, errMalformed), errors.Is(err, store.ErrClosed), osfile.IsTransient(err):
		return err
	case !errors.Is(err, store.ErrPruned):
		s.damageLogged.Do(func() {
			log.Errorw("a part of the history cannot be read, so this member does not sign for it; an export names the messages", "err", err)
		})
	case s.store.Summary().Copying:
		return errCopying
	}
	return errPruned
}

// answerChain sends what we have of the ended epochs just before the given one. A leaver gets none from after
// its last epoch.
func (s *Service) answerChain(ctx context.Context, asker peer.ID, b *budget, below uint64) (answer []byte, err error) {
	// Read the position first. If it says that our answer is final, then the chain, which is read afterwards, has
	// every link that we waited for.
	a, c := chainAnswer{finalBelow: s.at().Chain.FinalBelow}, s.store.Membership()
	last := c.Latest()
	for last > 0 && !c.Lists(last, asker) {
		last--
	}
	err = s.spend(ctx, b, func() int64 {
		a.links = s.chain.encoded(below-min(below, maxLinks), min(below, last+1))
		answer = a.append([]byte{0})
		return int64(len(answer))
	})
	return answer, err
}
