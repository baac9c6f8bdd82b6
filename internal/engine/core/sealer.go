package core

import (
	"fmt"
	"time"

	"github.com/bcrb-net/bcrb/internal/engine/pace"
	"github.com/bcrb-net/bcrb/internal/store"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A Sealer encrypts our batches for one slot after another. It may run on another goroutine
// than its core, from [Started] until [Effects.Stopped]. The core must get its events in order.
type Sealer struct {
	cfg    Config
	flight *pace.Flight
	sieve  *sieve
	owed   [][]byte // the plaintexts of our void batches of earlier epochs
}

// NewSealer is called once, straight after [New]. It returns nil if the epoch had begun to
// close by then, in which case the core does not wait for [SealingEnded].
func (c *Core) NewSealer() (s *Sealer, err error) {
	if !c.sealing {
		return nil, nil
	}
	// These take no more memory than their batches will, for they all fit in the window.
	owed := make([][]byte, c.cfg.Store.Owed())
	for i := range owed {
		if owed[i], err = c.cfg.Store.OwedBatch(i); err != nil {
			return nil, err
		}
	}
	return &Sealer{cfg: c.cfg, flight: c.flight, sieve: c.sieve, owed: owed}, nil
}

// Flight says how soon our next batch should follow the last. A driver may ignore that.
func (c *Core) Flight() *pace.Flight { return c.flight }

// HasRoom reports whether the window has room for a batch, which Seal and Reseal need.
func (s *Sealer) HasRoom() bool { return s.flight.UnderWay() < s.cfg.Window }

// Owes reports whether a void batch is waiting for Reseal. Those come before anything new.
func (s *Sealer) Owes() bool { return len(s.owed) > 0 }

// Reseal seals the oldest void batch again. It draws a fresh seed, as every sealing does.
// With the old one, the shares for this batch would open the void one too.
func (s *Sealer) Reseal(now time.Time) (Sealed, error) {
	plaintext := s.owed[0]
	s.owed[0], s.owed = nil, s.owed[1:]
	count, err := s.cfg.Version.Count(plaintext)
	if err != nil {
		return Sealed{}, fmt.Errorf("a batch of ours from an earlier epoch: %w", err)
	}
	buffer := append(make([]byte, keys.SealPrefix, len(plaintext)+keys.SealOverhead), plaintext...)
	return s.Seal(now, buffer, store.Sealed{Messages: count, Owed: true}), nil
}

// Seal encrypts a buffer, which has a plaintext after [keys.SealPrefix] bytes, and fills in
// the batch's slot and key.
func (s *Sealer) Seal(now time.Time, buffer []byte, batch store.Sealed) Sealed {
	e := Sealed{Batch: batch}
	e.Batch.Slot = s.flight.Launch(now)
	e.Ciphertext, e.Batch.Key = s.cfg.Keys.SealWithKey(e.Batch.Slot, buffer)
	if s.sieve.picks(e.Ciphertext) {
		e.Spool = &store.Spooled{Slot: protocol.Slot{Sender: s.cfg.Self, Number: e.Batch.Slot}, Ciphertext: e.Ciphertext}
	}
	return e
}

func (c *Core) onSealed(e Sealed) error {
	if e.Spool != nil {
		c.next.Spooled = append(c.next.Spooled, e.Spool)
	}
	if c.machine.Stopped() {
		c.out.TooLate++
		return nil
	}
	slot := protocol.Slot{Sender: c.cfg.Self, Number: e.Batch.Slot}
	if err := c.machine.Propose(slot, e.Ciphertext.Digest); err != nil {
		return err
	}
	c.hold(slot, e.Ciphertext, e.Spool)
	c.next.Sealed = append(c.next.Sealed, e.Batch)
	return nil
}
