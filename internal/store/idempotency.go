package store

import (
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"

	"github.com/bcrb-net/bcrb/internal/format/codec"
)

// A Hash is the hash of an idempotency key, or of the messages that were published under one.
type Hash [16]byte

// Keyed is the record of a publish call that had an idempotency key.
type Keyed struct {
	Key Hash
	Accepted
}

// Accepted is what the store remembers about the call that used a key.
type Accepted struct {
	Content Hash
	Seq     uint64 // of the first message
}

// idempotency keeps all remembered idempotency keys in memory, so that no write has to wait for Pebble to look
// one up. A key is added there only once its write is synced, whereas Pebble would show it sooner.
type idempotency struct {
	mu       sync.Mutex
	accepted map[Hash]Accepted
	order    []Hash // oldest first; used only under the write lock
}

func (k *Keyed) encode() []byte { return slices.Concat(k.Key[:], k.Content[:]) }

func (k *Keyed) decode(r *codec.Reader) {
	r.Fill(k.Key[:])
	r.Fill(k.Content[:])
}

// Accepted looks up an idempotency key among the most recently committed ones. It works even after Close.
func (s *Store) Accepted(key Hash) (Accepted, bool) { return s.idempotency.find(key) }

func (k *idempotency) find(key Hash) (Accepted, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	accepted, found := k.accepted[key]
	return accepted, found
}

// put adds the records of new keys to b, and removes those of the oldest keys to make room. The caller must not
// add a key that is remembered already. It returns the keys to pass to reveal once b is synced.
func (k *idempotency) put(b *pebble.Batch, added []Keyed) []Keyed {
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

func (k *idempotency) displacedBy(added []Keyed) []Hash {
	return k.order[:min(max(len(k.order)+len(added)-keptKeys, 0), len(k.order))]
}

func (k *idempotency) reveal(added []Keyed) {
	k.mu.Lock()
	defer k.mu.Unlock()
	displaced := k.displacedBy(added)
	for _, key := range displaced {
		delete(k.accepted, key)
	}
	k.order = k.order[len(displaced):]
	for _, record := range added {
		k.accepted[record.Key], k.order = record.Accepted, append(k.order, record.Key)
	}
}

func (s *Store) loadIdempotency() error {
	k := &s.idempotency
	k.accepted = map[Hash]Accepted{}
	return s.scan(idempotencyKey(0), func(key []byte, r *codec.Reader) bool {
		record := Keyed{Accepted: Accepted{Seq: numberIn(key, 0)}}
		record.decode(r)
		r.Require(record.Seq > 0 && record.Seq <= s.summary.Published)
		k.accepted[record.Key], k.order = record.Accepted, append(k.order, record.Key)
		return true
	})
}
