package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/batch"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// runOpener decrypts committed batches off the loop, to learn each one's key and
// how many messages it holds. The plaintext is not kept: each reader decrypts a copy
// of its own, which costs about as much as copying would.
func (n *Node) runOpener() error {
	var scratch []byte
	for {
		select {
		case opening := <-n.loop.openings:
			c, err := n.store.Committed(opening.Slot)
			if err != nil {
				return err
			}
			scratch = slices.Grow(scratch[:0], len(c.Data))
			if err := n.open(opening, c, scratch); err != nil {
				return err
			}
		case <-n.ctx.Done():
			return nil
		}
	}
}

func (n *Node) open(opening protocol.Opening, c keys.Ciphertext, scratch []byte) error {
	shares := make([]keys.MemberShare, len(opening.Shares))
	for i, s := range opening.Shares {
		shares[i] = keys.MemberShare{Member: s.Member, Share: keys.DecryptionShare(s.Share)}
	}
	opened, err := n.ring.Open(c, shares, scratch)
	if slices.Contains(opened.Bad, n.self) {
		return fmt.Errorf("our own share for slot %v fails its proof, so this machine's memory or disk is failing", opening.Slot)
	}
	for _, member := range opened.Bad {
		n.faults.record(member, protocol.BadShare)
	}
	settled := !errors.Is(err, keys.ErrTooFewShares)
	delivery := store.Delivery{Slot: opening.Slot, Size: len(c.Data)}
	if err == nil {
		delivery.Key = opened.Key
		delivery.Messages, err = batch.Count(opened.Plaintext)
	}
	switch {
	case errors.Is(err, keys.ErrGarbage), errors.Is(err, batch.ErrMalformed):
		n.faults.record(opening.Slot.Sender, protocol.GarbageBatch)
	case err != nil && settled:
		// Other members may well open it, so to skip it would break agreement.
		return fmt.Errorf("opening slot %v: %w", opening.Slot, err)
	}
	l, bad := n.loop, opened.Bad
	return l.post(n.ctx, l.calls, func() error {
		if l.machine.Opened(delivery.Slot, settled, bad); settled {
			l.opened[delivery.Slot] = delivery
		}
		return nil
	})
}
