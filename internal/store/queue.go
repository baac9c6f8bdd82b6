package store

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/batch"
	"github.com/bcrb-net/bcrb/internal/format/codec"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

// The publish queue holds the plaintext of our messages that have a seq but are not in a batch yet. So each
// message that we have accepted is in exactly one of three places, which follow each other by seq. The
// boundaries are fields of the Summary:
//
//	delivered │ sealed in the latest epoch │ in the queue
//	         Own                 Published−queued     Published
//
// A message enters the queue if it is accepted before it can be sealed. A sealed message returns to the queue
// if its epoch ends without delivering it. The store must then decrypt the message, so it keeps the key of each
// batch of ours until the batch is delivered.

// QueueVersion is the batch format of the plaintexts in the publish queue, whatever the group's protocol
// version is.
const QueueVersion batch.Version = 2

// Queued is one entry of the publish queue. Its messages must all be sealed into the same batch.
type Queued struct {
	Seqs
	Plaintext []byte
}

// Sealed is one of our own batches. Any of its messages that did not come from the publish queue are accepted
// by the write that stores the batch.
type Sealed struct {
	Seqs
	Slot     uint64
	Key      keys.BatchKey
	Dequeued []uint64 // the first seq of each queue entry that went into the batch
}

func (s *Summary) lastSealed() uint64 { return s.Published - s.queued }

func (e *Epoch) putOwn(b *pebble.Batch, next *Summary, queued []Queued, batches []Sealed) error {
	lastSealed := next.lastSealed()
	for _, sealed := range batches {
		if sealed.First != lastSealed+1 {
			return fmt.Errorf("our slot %d is sealed out of turn: it begins at seq %d, and seq %d is next", sealed.Slot, sealed.First, lastSealed+1)
		}
		lastSealed = sealed.Last
		put(b, e.sealedKey(sealed.Slot), sealed.Key[:])
		for _, first := range sealed.Dequeued {
			if first <= next.Published { // otherwise the entry is new in this write, and is never stored
				remove(b, queueKey(first))
			}
		}
	}
	next.Published = max(next.Published, lastSealed)
	for _, entry := range queued {
		switch {
		case entry.Last <= lastSealed:
		case entry.First != next.Published+1:
			return fmt.Errorf("seq %d is queued out of turn, as seq %d is next", entry.First, next.Published+1)
		default:
			put(b, queueKey(entry.First), entry.Plaintext)
			next.Published = entry.Last
		}
	}
	next.queued = next.Published - lastSealed
	return nil
}

// Queue returns the entries of the publish queue, oldest first, and the last seq that has been given out. It
// must not be called during a Commit.
func (e *Epoch) Queue() (entries []Queued, published uint64, err error) {
	summary := e.store.Summary()
	var last uint64
	err = e.store.retrier.retry(func() error {
		entries, last = nil, summary.lastSealed()
		return e.store.scan(queueKey(0), func(key []byte, r *codec.Reader) bool {
			plaintext := bytes.Clone(r.Rest())
			count, err := QueueVersion.Count(plaintext)
			r.Require(err == nil && numberIn(key, 0) == last+1)
			entries, last = append(entries, Queued{Seqs{last + 1, last + uint64(count)}, plaintext}), last+uint64(count)
			return true
		})
	})
	if err == nil && last != summary.Published {
		err = e.store.fail(damaged(fmt.Sprintf("our queued message with seq %d is missing", last+1)))
	}
	return entries, summary.Published, err
}

// Keyless reports whether we have an undelivered batch that was sealed under store format 1. That format did
// not store batch keys, so the batch could not be sealed again if its epoch ended.
func (e *Epoch) Keyless() bool {
	summary := e.store.Summary()
	return summary.Own < summary.keyless
}

// requeue puts the messages of our undelivered batches back at the front of the publish queue. It is called
// when their epoch ends.
func (e *Epoch) requeue(b *pebble.Batch, next *Summary) error {
	if e.Keyless() {
		return fmt.Errorf("our messages %d to %d are void, and the release that sealed them kept no key to seal them again", next.Own+1, next.keyless)
	}
	void, err := retryValue(&e.store.retrier, e.undelivered)
	if err != nil {
		return err
	}
	var plaintext []byte
	for _, sealed := range slices.Backward(void) {
		c, err := e.Committed(protocol.Slot{Sender: e.self, Number: sealed.Slot})
		if err != nil {
			return err
		}
		if plaintext, err = keys.Decrypt(sealed.Key, c.Data, plaintext[:0]); err != nil {
			return e.store.fail(damaged(fmt.Sprintf("our batch in slot %d does not decrypt", sealed.Slot)))
		}
		if putFirstInQueue(b, next, next.membership.Epochs[e.number()].Version, plaintext) != nil {
			return e.store.fail(damaged(fmt.Sprintf("our batch in slot %d does not parse", sealed.Slot)))
		}
	}
	return nil
}

func putFirstInQueue(b *pebble.Batch, next *Summary, version batch.Version, plaintext []byte) error {
	count, err := version.Count(plaintext)
	if err == nil {
		plaintext, err = version.Convert(plaintext, QueueVersion)
	}
	if err == nil {
		next.queued += uint64(count)
		put(b, queueKey(next.lastSealed()+1), plaintext)
	}
	return err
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
