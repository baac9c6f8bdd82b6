package signing

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/base/task"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/internal/format/display"
	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// errEpochOver tells vouch to begin again, with the members of the next epoch.
var errEpochOver = errors.New("the epoch is over")

// A vouched is a statement that f+1 members have signed, and the messages that it covers.
type vouched struct {
	signers  *keys.Group
	note     string
	messages []proof.Message
}

// vouch gets q signed by f+1 members of the present epoch, whose number and ID it fills in. Unless q is of the
// kind askMessage, batches must hold q's ranges, and this member is one of the signers.
func (s *Service) vouch(ctx context.Context, l lane, q request, batches []store.Batch) (*vouched, error) {
	if err := l.slots.acquire(ctx); err != nil {
		return nil, err
	}
	defer l.slots.release()
	q.leading = l.budget.leading
	for {
		if err := s.spend(ctx, l.budget, func() int64 { return requestCost + costOf(batches, q.topics) }); err != nil {
			return nil, err
		}
		at, err := s.awaitEpoch(ctx)
		if err != nil {
			return nil, err
		}
		q.epoch, q.epochID = at.Group.Epoch(), at.Group.ID()
		if v, err := s.gather(ctx, at, q, batches); !errors.Is(err, errEpochOver) {
			return v, err
		}
	}
}

// A gathering asks the members of one epoch to sign one request.
type gathering struct {
	*Service
	group   *keys.Group
	request request
	askers  *task.Group
	replies chan reply

	spared   []peer.ID         // not asked yet
	troubles map[peer.ID]error // for each member that has not signed, the reason
	// signatures holds the good signatures, by the text that was signed. There can be several texts only if
	// we lack the message, and a faulty member sends another.
	signatures map[string]map[peer.ID]signed.Signature
}

type reply struct {
	from peer.ID
	body []byte
	err  error
}

func (s *Service) gather(ctx context.Context, at *Position, q request, batches []store.Batch) (*vouched, error) {
	g := &gathering{
		Service: s, group: at.Group, request: q, askers: task.NewGroup(ctx), replies: make(chan reply, at.Group.Size()),
		troubles: map[peer.ID]error{}, signatures: map[string]map[peer.ID]signed.Signature{},
	}
	defer g.askers.Wait()
	defer g.askers.Stop(nil)
	g.listOthers()
	// Ask f more members than are needed, so that f silent or lying ones cost no time.
	if q.kind == askMessage {
		g.troubles[s.self()] = s.refusalFor(store.ErrPruned)
		g.ask(2*at.Group.Faults() + 1)
		return g.await(ctx, at, "", nil)
	}
	g.ask(2 * at.Group.Faults())
	statement, messages, err := digest(s.store.Membership(), q, batches, s.store.Plaintext, true) // meanwhile the others do the same
	if err != nil {
		return nil, err
	}
	text := statement.Text()
	if v := g.add(s.self(), text, signed.Sign(s.cfg.Identity, statement), messages); v != nil {
		return v, nil
	}
	return g.await(ctx, at, text, messages)
}

// listOthers puts the connected members first. Each member begins with the one after itself, so that the work
// spreads over the group.
func (g *gathering) listOthers() {
	self, _ := g.group.Number(g.self())
	var offline []peer.ID
	for step := 1; step < g.group.Size(); step++ {
		id := g.group.Member((self + step) % g.group.Size()).ID
		if g.troubles[id] = errSilent; g.isConnected(id) {
			g.spared = append(g.spared, id)
		} else {
			offline = append(offline, id)
		}
	}
	g.spared = append(g.spared, offline...)
}

// ask asks up to count more members. It asks each again and again, until its answer is final.
func (g *gathering) ask(count int) {
	count = min(count, len(g.spared))
	for _, id := range g.spared[:count] {
		g.askers.Go(func() {
			for ctx := g.askers.Context(); ; {
				body, err := g.exchange(ctx, id, g.request)
				select {
				case g.replies <- reply{id, body, err}:
				case <-ctx.Done():
				}
				if err == nil || isFinal(err) || task.Sleep(ctx, retryPause) != nil {
					return
				}
			}
		})
	}
	g.spared = g.spared[count:]
}

func isFinal(trouble error) bool {
	return slices.Contains([]error{errOld, errWrong, errPruned, errMalformed}, trouble)
}

// await takes replies until f+1 members have signed the same text. text and messages are our own, if we have them.
func (g *gathering) await(ctx context.Context, at *Position, text string, messages []proof.Message) (*vouched, error) {
	hedge, timeout := time.NewTimer(hedgeDelay), time.NewTimer(gatherTimeout)
	defer hedge.Stop()
	defer timeout.Stop()
	for g.isPossible() {
		select {
		case r := <-g.replies:
			if v := g.take(r, text, messages); v != nil {
				return v, nil
			}
		case <-hedge.C:
			g.ask(len(g.spared))
		case <-at.over:
			if at = g.at(); at.Left || at.Group.ID() != g.group.ID() {
				return nil, errEpochOver
			}
		case <-timeout.C:
			return nil, g.failure()
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %w", g.failure(), ctx.Err())
		}
	}
	return nil, g.failure()
}

func (g *gathering) take(r reply, text string, messages []proof.Message) *vouched {
	if r.err == nil {
		q := g.request
		ordered := q.kind == askMessage && isOrdered(g.store.Membership(), q.ranges[0].author, q.ranges[0].last)
		signature, m, err := decodeSignature(q.kind, ordered, r.body)
		if err == nil && q.kind == askMessage {
			text, messages = g.statementOf(m)
		}
		if err == nil && signed.Verify(r.from, text, signature) {
			return g.add(r.from, text, signature, messages)
		}
		r.err = errWrong
	}
	if g.askers.Context().Err() == nil {
		g.troubles[r.from] = r.err
	}
	g.ask(1)
	return nil
}

// statementOf completes a message that a signer has sent, and returns the statement that would prove it.
func (g *gathering) statementOf(m proof.Message) (string, []proof.Message) {
	statement := outline(g.store.Membership(), g.request)
	line := &statement.Lines[0]
	m.Sender, m.Name, m.Seq = line.Sender, line.Name, line.Last
	var h signed.Hasher
	h.Add(m.Seq, m.Time, m.GroupIndex, m.Topic, m.Data)
	line.Hash = h.Sum()
	return statement.Text(), []proof.Message{m}
}

// add records a good signature, and returns the result if that was the last one needed.
func (g *gathering) add(signer peer.ID, text string, signature signed.Signature, messages []proof.Message) *vouched {
	delete(g.troubles, signer)
	if g.signatures[text] == nil {
		g.signatures[text] = map[peer.ID]signed.Signature{}
	}
	if g.signatures[text][signer] = signature; len(g.signatures[text]) <= g.group.Faults() {
		return nil
	}
	return &vouched{signers: g.group, note: signed.Join(text, g.group.Members(), g.signatures[text]), messages: messages}
}

// mostAlike returns the most signatures that any one text has.
func (g *gathering) mostAlike() (count int) {
	for _, signatures := range g.signatures {
		count = max(count, len(signatures))
	}
	return count
}

// isPossible reports whether enough members may still sign.
func (g *gathering) isPossible() bool {
	count := g.mostAlike()
	for id, trouble := range g.troubles {
		if id != g.self() && !isFinal(trouble) {
			count++
		}
	}
	return count > g.group.Faults()
}

// failure names each member that has not signed, and why. It holds no address, since any reader may be shown it.
func (g *gathering) failure() error {
	byReason, pruned := map[string][]peer.ID{}, 0
	for id, trouble := range g.troubles {
		byReason[trouble.Error()] = append(byReason[trouble.Error()], id)
		if errors.Is(trouble, errPruned) {
			pruned++
		}
	}
	var reasons []string
	for _, reason := range slices.Sorted(maps.Keys(byReason)) {
		reasons = append(reasons, display.List(g.namesOf(byReason[reason]))+": "+reason)
	}
	if len(g.signatures) > 1 {
		reasons = append(reasons, "the others have signed different messages")
	}
	err := fmt.Errorf("%w: it takes %d of epoch %d, and %d did (%s)",
		ErrTooFewSigners, g.group.Faults()+1, g.group.Epoch(), g.mostAlike(), strings.Join(reasons, "; "))
	if g.group.Size()-pruned <= g.group.Faults() {
		return fmt.Errorf("%w at too many members, so %w", store.ErrPruned, err)
	}
	return err
}

// exchange sends a peer one request, and returns the answer after its first byte. The error is a refusal, or one
// of the other reasons in wire.go.
func (s *Service) exchange(ctx context.Context, id peer.ID, q request) ([]byte, error) {
	answer, err := s.roundTrip(ctx, id, q)
	switch {
	case err == nil && answer[0] == 0:
		return answer[1:], nil
	case err == nil && refusal(answer[0]) <= errPruned:
		return nil, refusal(answer[0])
	case err == nil:
		return nil, errMalformed
	case errors.Is(err, codec.ErrMalformed):
		return nil, errWrong
	case !s.isConnected(id):
		return nil, errOffline
	case s.cfg.IsOld(id):
		return nil, errOld
	}
	return nil, errSilent
}

func (s *Service) roundTrip(ctx context.Context, id peer.ID, q request) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, streamTimeout)
	defer cancel()
	stream, err := s.cfg.Host.NewStream(network.WithNoDial(ctx, "others keep the members connected"), id, ProtocolID(s.cfg.First))
	if err != nil {
		return nil, err
	}
	defer func() { _ = stream.Reset() }()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err := writeRecord(stream, q.encode()); err != nil {
		return nil, err
	}
	return readRecord(stream, q.kind.maxAnswer())
}
