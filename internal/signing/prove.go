package signing

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/proof"
)

// Prove returns a proof of one message. If this node does not keep the message, the signers send it.
func (s *Service) Prove(ctx context.Context, sender peer.ID, seq uint64) (*proof.Proof, error) {
	ctx, cancel := s.bind(ctx)
	defer cancel()
	if _, err := s.awaitEpoch(ctx); err != nil {
		return nil, err
	}
	author, err := s.awaitMessage(ctx, sender, seq)
	if err != nil {
		return nil, err
	}
	q := request{kind: askProof, ranges: []seqRange{{author, seq - 1, seq}}}
	var v *vouched
	batches, err := s.batchesFor(q)
	if err == nil {
		v, err = s.vouch(ctx, s.other, q, batches)
	}
	if errors.Is(err, store.ErrPruned) && !errors.Is(err, ErrTooFewSigners) {
		q.kind = askMessage
		if v, err = s.vouch(ctx, s.other, q, nil); err == nil {
			// Charge for the message only now, since its size was not known before. spend fails only if ctx has ended,
			// and the proof is good all the same.
			_ = s.spend(ctx, s.other.budget, func() int64 { return int64(len(v.messages[0].Data) * (v.signers.Faults() + 1)) })
		}
	}
	if err != nil {
		return nil, err
	}
	p := &proof.Proof{Message: v.messages[0], Statement: v.note, Chain: s.chain.upTo(v.signers, 0)}
	p.Message.Index = 0
	return p, nil
}

// awaitMessage waits, for up to deliveryWait, until a message is delivered. It returns the sender's author number.
func (s *Service) awaitMessage(ctx context.Context, sender peer.ID, seq uint64) (int, error) {
	c := s.store.Membership()
	author, known := c.Author(sender)
	switch {
	case !known:
		return 0, fmt.Errorf("%w: %s has never been a member", ErrNotDelivered, sender)
	case seq == 0:
		return 0, fmt.Errorf("%w: seqs count from 1", ErrNotDelivered)
	}
	timeout := time.NewTimer(deliveryWait)
	defer timeout.Stop()
	for {
		summary, grown := s.store.Watch()
		last := summary.LastSeqs()[author]
		if seq <= last {
			return author, nil
		}
		err := fmt.Errorf("%w: here the messages of %s go up to seq %d", ErrNotDelivered, c.Roster[author].Name, last)
		select {
		case <-grown:
		case <-timeout.C:
			return 0, err
		case <-ctx.Done():
			return 0, fmt.Errorf("%w: %w", err, ctx.Err())
		}
	}
}
