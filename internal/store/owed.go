package store

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// A batch of ours that falls beyond an epoch's cut is void, and owed: its messages
// have their seqs, and must be sealed again before any others. So its key is stored
// until it is delivered. Owed plaintexts form a stack, with the oldest on top.

// Sealed is one of our own batches.
type Sealed struct {
	Slot     uint64
	Key      keys.BatchKey
	Messages int
	Owed     bool // it holds the messages of the first owed batch
	Keyed    []Keyed
}

func (e *Epoch) putSealed(b *pebble.Batch, next *Summary, batches []Sealed) error {
	for _, sealed := range batches {
		if sealed.Owed != (next.owed > 0) {
			return fmt.Errorf("our slot %d is sealed out of turn, with %d batches owed", sealed.Slot, next.owed)
		}
		if sealed.Owed {
			remove(b, owedKey(next.owed))
			next.owed--
		} else {
			next.Published += uint64(sealed.Messages)
		}
		put(b, e.sealedKey(sealed.Slot), sealed.Key[:])
	}
	return nil
}

// Keyless reports whether a batch of ours is undelivered that could not be sealed
// again, as format 1 did not store its key.
func (e *Epoch) Keyless() bool {
	summary := e.store.Summary()
	return summary.Own < summary.keyless
}

// Owed returns how many void batches of earlier epochs are yet to be sealed in this one.
func (e *Epoch) Owed() int {
	e.store.mu.Lock()
	defer e.store.mu.Unlock()
	if e.final != nil {
		return 0
	}
	return int(e.store.summary.owed)
}

// OwedBatch returns the plaintext of one of them, counting from 0 for the oldest that
// no Commit has taken off.
func (e *Epoch) OwedBatch(i int) (plaintext []byte, err error) {
	e.store.writing.Lock() // so that no Commit is half seen
	defer e.store.writing.Unlock()
	owed, found := e.Owed(), false
	if i < 0 || i >= owed {
		return nil, fmt.Errorf("there is no owed batch %d among %d", i, owed)
	}
	err = e.get(owedKey(uint64(owed-i)), func(r *codec.Reader) { plaintext, found = bytes.Clone(r.Rest()), true })
	if err == nil && !found {
		err = e.store.fail(damaged("a batch that is to be sealed again is missing"))
	}
	return plaintext, err
}

// putOwed puts our undelivered batches in front of what is owed, in the next epoch's
// version. Only epoch 0 can have another, and nothing is owed in it.
func (e *Epoch) putOwed(b *pebble.Batch, next *Summary) error {
	if e.Keyless() {
		return fmt.Errorf("our messages %d to %d are void, and the release that sealed them kept no key to seal them again", next.Own+1, next.keyless)
	}
	void, err := persistFor(&e.store.patience, e.undelivered)
	if err != nil {
		return err
	}
	epochs := next.membership.Epochs
	var plaintext []byte
	for _, sealed := range slices.Backward(void) {
		c, err := e.Committed(protocol.Slot{Sender: e.self, Number: sealed.Slot})
		if err != nil {
			return err
		}
		if plaintext, err = keys.Decrypt(sealed.Key, c.Data, plaintext[:0]); err != nil {
			return e.store.fail(damaged(fmt.Sprintf("our batch in slot %d does not decrypt", sealed.Slot)))
		}
		if plaintext, err = epochs[e.number()].Version.Convert(plaintext, epochs[next.Epoch].Version); err != nil {
			return e.store.fail(damaged(fmt.Sprintf("our batch in slot %d does not parse", sealed.Slot)))
		}
		next.owed++
		put(b, owedKey(next.owed), plaintext)
	}
	return nil
}

func (e *Epoch) undelivered() (batches []Sealed, err error) {
	err = e.store.scan(e.sealedKey(e.sender(e.self).delivered+1), func(key []byte, r *codec.Reader) bool {
		sealed := Sealed{Slot: lastNumberIn(key)}
		r.Fill(sealed.Key[:])
		batches = append(batches, sealed)
		return true
	})
	return batches, err
}
