package store

import (
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// A Hash stands for an idempotency key, or for what was published under one.
type Hash [16]byte

// Keyed is a call with an idempotency key, in one of our batches.
type Keyed struct {
	Key, Content Hash
	Place        int // of its first message in the batch, from 0
}

// Accepted is what the store remembers of a key.
type Accepted struct {
	Content Hash
	Seq     uint64 // of the first message
}

// idempotency has all the keys in memory, so that no write waits for a read, and so that a
// key shows only once it is synced.
type idempotency struct {
	mu       sync.Mutex
	accepted map[Hash]Accepted
	order    []Hash // oldest first; only writers use it
}

type keyRecord struct {
	key Hash
	Accepted
}

func (k *keyRecord) encode() []byte { return slices.Concat(k.key[:], k.Content[:]) }

func (k *keyRecord) decode(r *codec.Reader) {
	r.Fill(k.key[:])
	r.Fill(k.Content[:])
}

// Accepted finds a key among the last that were committed. It works even after Close.
func (s *Store) Accepted(key Hash) (Accepted, bool) { return s.idempotency.find(key) }

func (k *idempotency) find(key Hash) (Accepted, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	accepted, found := k.accepted[key]
	return accepted, found
}

// put adds the keys of batches that follow seq published, and removes those that they push
// out. None of them may be remembered already.
func (k *idempotency) put(b *pebble.Batch, published uint64, batches []Sealed) (added []keyRecord) {
	for _, sealed := range batches {
		for _, keyed := range sealed.Keyed {
			added = append(added, keyRecord{keyed.Key, Accepted{keyed.Content, published + 1 + uint64(keyed.Place)}})
		}
		if !sealed.Owed {
			published += uint64(sealed.Messages)
		}
	}
	added = added[max(len(added)-keptKeys, 0):]
	for _, record := range added {
		put(b, idempotencyKey(record.Seq), record.encode())
	}
	for _, key := range k.displacedBy(added) {
		old, _ := k.find(key)
		remove(b, idempotencyKey(old.Seq))
	}
	return added
}

func (k *idempotency) displacedBy(added []keyRecord) []Hash {
	return k.order[:min(max(len(k.order)+len(added)-keptKeys, 0), len(k.order))]
}

func (k *idempotency) reveal(added []keyRecord) {
	k.mu.Lock()
	defer k.mu.Unlock()
	displaced := k.displacedBy(added)
	for _, key := range displaced {
		delete(k.accepted, key)
	}
	k.order = k.order[len(displaced):]
	for _, record := range added {
		k.accepted[record.key], k.order = record.Accepted, append(k.order, record.key)
	}
}

func (s *Store) loadIdempotency() error {
	k := &s.idempotency
	k.accepted = map[Hash]Accepted{}
	return s.scan(idempotencyKey(0), func(key []byte, r *codec.Reader) bool {
		record := keyRecord{Accepted: Accepted{Seq: numberIn(key, 0)}}
		record.decode(r)
		r.Require(record.Seq > 0 && record.Seq <= s.summary.Published)
		k.accepted[record.key], k.order = record.Accepted, append(k.order, record.key)
		return true
	})
}
