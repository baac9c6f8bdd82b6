package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// An opener decrypts committed batches off the loop, to learn each one's key and
// how many messages it holds. The first reader may get the plaintext. Any other decrypts
// a copy of its own, which costs about as much as copying would.
type opener struct {
	ring     *keys.Keyring
	store    *store.Epoch
	faults   faultBook
	mail     mailbox
	openings <-chan protocol.Opening
	sharing  <-chan earlyShare
	scratch  []byte
}

func (o *opener) run(ctx context.Context) error {
	for {
		select {
		case opening := <-o.openings:
			if err := o.open(ctx, opening); err != nil {
				return err
			}
		case early := <-o.sharing:
			_, _ = early.get() // the loop gets the same result
		case <-ctx.Done():
			return nil
		}
	}
}

func (o *opener) open(ctx context.Context, opening protocol.Opening) error {
	c, err := o.store.Committed(opening.Slot)
	if err != nil {
		return err
	}
	shares := make([]keys.MemberShare, len(opening.Shares))
	for i, s := range opening.Shares {
		shares[i] = keys.MemberShare{Member: s.Member, Share: keys.DecryptionShare(s.Share)}
	}
	// A reader may come to keep it, and should not find a small batch in a large buffer.
	if size := len(c.Data); cap(o.scratch) < size || cap(o.scratch) > 2*size {
		o.scratch = make([]byte, 0, size)
	}
	opened, err := o.ring.Open(c, shares, o.scratch)
	if slices.Contains(opened.Bad, o.ring.Self()) {
		return fmt.Errorf("our own share for slot %v fails its proof, so this machine's memory or disk is failing", opening.Slot)
	}
	for _, member := range opened.Bad {
		o.faults.record(member, protocol.BadShare)
	}
	settled := !errors.Is(err, keys.ErrTooFewShares)
	delivery := store.Delivery{Slot: opening.Slot, Size: len(c.Data)}
	if err == nil {
		delivery.Key = opened.Key
		delivery.Messages, err = versionOf(o.ring).Count(opened.Plaintext)
	}
	if err == nil && o.store.Leave(opening.Slot, opened.Plaintext) {
		o.scratch = nil
	}
	switch {
	case errors.Is(err, keys.ErrGarbage), errors.Is(err, batch.ErrMalformed):
		o.faults.record(opening.Slot.Sender, protocol.GarbageBatch)
	case err != nil && settled:
		// Other members may well open it, so to skip it would break agreement.
		return fmt.Errorf("opening slot %v: %w", opening.Slot, err)
	}
	bad := opened.Bad
	return o.mail.calls.post(ctx, func(l *loop) error {
		l.machine.Opened(delivery.Slot, settled, bad)
		if settled {
			l.opened[delivery.Slot] = delivery
		}
		return nil
	})
}
