package engine

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/bcrb-net/bcrb/internal/format/idempotency"
	"github.com/bcrb-net/bcrb/internal/store"
)

// ErrKeyReused means that an idempotency key was first used for other messages.
var ErrKeyReused = errors.New("the key was used for another message")

// A KeyLookup finds an idempotency key among the keys that are on disk.
type KeyLookup func(key store.Hash) (store.Accepted, bool)

// claim reserves the call's idempotency key until unclaim, so that no other call can use the key meanwhile.
// If the key is already on disk, claim reserves nothing and returns the seq that the key was given. For a
// call without a key it returns zero values.
//
// A call keeps its reservation until its key is on disk and can be looked up. A second call with the same key
// therefore either waits for the reservation or finds the key on disk, so its messages are never sent a second
// time.
func (o *Outbox) claim(ctx context.Context, e Envelope, payloads [][]byte) (keyed *store.Keyed, first uint64, err error) {
	if e.Key == "" {
		return nil, 0, nil
	}
	keyed = &store.Keyed{Key: keyHash(idempotency.Bare(e.Key)), Accepted: store.Accepted{Content: contentHash(e.Topic, payloads)}}
	for other := o.tryClaim(keyed.Key); other != nil; other = o.tryClaim(keyed.Key) {
		select {
		case <-other:
		case <-ctx.Done():
			return nil, 0, ctx.Err()
		case <-o.closed:
			return nil, 0, o.cause
		}
	}
	accepted, found := o.lookUpInAnyForm(e.Key)
	if !found {
		return keyed, 0, nil
	}
	o.unclaim(keyed)
	if accepted.Content != keyed.Content {
		return nil, 0, fmt.Errorf("%w: %q stands for seq %d, whose topic or bytes differ; give each message a key of its own", ErrKeyReused, e.Key, accepted.Seq)
	}
	return nil, accepted.Seq, nil
}

// lookUpInAnyForm looks a key up as given, without quotes, and with quotes, because a store that an earlier
// release wrote may hold keys with their quotes. Such a store may even hold both forms of one key, for different
// messages, so the form that the caller gave is tried first.
func (o *Outbox) lookUpInAnyForm(key string) (store.Accepted, bool) {
	bare := idempotency.Bare(key)
	for _, form := range slices.Compact([]string{key, bare, idempotency.Quote(bare)}) {
		if accepted, found := o.lookUpKey(keyHash(form)); found {
			return accepted, true
		}
	}
	return store.Accepted{}, false
}

func keyHash(key string) store.Hash {
	sum := sha256.Sum256([]byte(key))
	return store.Hash(sum[:])
}

// tryClaim reserves the key and returns nil. If another call has reserved the key, tryClaim instead returns a
// channel that is closed when that call releases it.
func (o *Outbox) tryClaim(key store.Hash) <-chan struct{} {
	o.mu.Lock()
	defer o.mu.Unlock()
	other := o.claims[key]
	if other == nil {
		o.claims[key] = make(chan struct{})
	}
	return other
}

func (o *Outbox) unclaim(keyed *store.Keyed) {
	if keyed == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	close(o.claims[keyed.Key])
	delete(o.claims, keyed.Key)
}

func contentHash(topic string, payloads [][]byte) store.Hash {
	h, length := sha256.New(), make([]byte, 0, binary.MaxVarintLen32)
	h.Write(append([]byte{byte(len(topic))}, topic...))
	for _, payload := range payloads {
		h.Write(binary.AppendUvarint(length, uint64(len(payload))))
		h.Write(payload)
	}
	return store.Hash(h.Sum(nil))
}
