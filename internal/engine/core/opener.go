package core

import (
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// An Opener decrypts committed batches, to learn each batch's key and how many messages it holds. It offers the
// plaintext to the store, which passes it to the first reader of that batch in the history. Any other reader
// decrypts the batch again with the batch's key, which costs about as much as copying the plaintext. Each Opener
// may run on its own goroutine.
type Opener struct {
	cfg     Config
	scratch []byte
}

// NewOpener returns a new Opener. A core may have any number of them.
func (c *Core) NewOpener() *Opener { return &Opener{cfg: c.cfg} }

// Open decrypts the batch of an opening from [Effects.Open], and returns the event to pass to the core. After
// an error the node must stop.
func (o *Opener) Open(opening protocol.Opening) (Opened, error) {
	c, err := o.cfg.Store.Committed(opening.Slot)
	if err != nil {
		return Opened{}, err
	}
	shares := make([]keys.MemberShare, len(opening.Shares))
	for i, s := range opening.Shares {
		shares[i] = keys.MemberShare{Member: s.Member, Share: keys.DecryptionShare(s.Share)}
	}
	// A reader may end up keeping the buffer, so do not use a large buffer for a small batch.
	if size := len(c.Data); cap(o.scratch) < size || cap(o.scratch) > 2*size {
		o.scratch = make([]byte, 0, size)
	}
	opened, err := o.cfg.Keys.Open(c, shares, o.scratch)
	if slices.Contains(opened.Bad, o.cfg.Self) {
		return Opened{}, fmt.Errorf("our own share for slot %v fails its proof, so this machine's memory or disk is failing", opening.Slot)
	}
	e := Opened{Delivery: store.Delivery{Slot: opening.Slot, Size: len(c.Data)}, Settled: !errors.Is(err, keys.ErrTooFewShares), Bad: opened.Bad}
	if err == nil {
		e.Delivery.Key = opened.Key
		e.Delivery.Messages, err = o.cfg.Version.Count(opened.Plaintext)
	}
	if err == nil && o.cfg.Store.OfferPlaintext(opening.Slot, opened.Plaintext) {
		o.scratch = nil
	}
	e.Garbage = errors.Is(err, keys.ErrGarbage) || errors.Is(err, batch.ErrMalformed)
	if err != nil && e.Settled && !e.Garbage {
		// This failure is local. Other members may be able to open the batch, so skipping it would break
		// agreement.
		return Opened{}, fmt.Errorf("opening slot %v: %w", opening.Slot, err)
	}
	return e, nil
}

func (c *Core) onOpened(e Opened) {
	slot := e.Delivery.Slot
	for _, member := range e.Bad {
		c.blame(member, protocol.BadShare, slot)
	}
	if e.Garbage {
		c.blame(slot.Sender, protocol.GarbageBatch, slot)
	}
	c.machine.Opened(slot, e.Settled, e.Bad)
	if e.Settled {
		c.opened[slot] = e.Delivery
	}
}
