package engine

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/bcrb-net/bcrb/internal/store"
)

// ErrKeyReused means that an idempotency key was first used for other messages.
var ErrKeyReused = errors.New("the key was used for another message")

// Recall finds an idempotency key among those on disk.
type Recall func(key store.Hash) (store.Accepted, bool)

// claim gives a call the sole use of its key until unclaim, or returns the seq that the key
// has already. A request is finished only after its key can be recalled, so no two calls
// with one key both get in. For a call with no key it returns nothing.
func (o *Outbox) claim(ctx context.Context, e Envelope, payloads [][]byte) (keyed *store.Keyed, first uint64, err error) {
	if e.Key == "" {
		return nil, 0, nil
	}
	key := sha256.Sum256([]byte(e.Key))
	keyed = &store.Keyed{Key: store.Hash(key[:]), Content: contentHash(e.Topic, payloads)}
	for other := o.tryClaim(keyed.Key); other != nil; other = o.tryClaim(keyed.Key) {
		select {
		case <-other:
		case <-ctx.Done():
			return nil, 0, ctx.Err()
		case <-o.closed:
			return nil, 0, o.cause
		}
	}
	accepted, found := o.recall(keyed.Key)
	if !found {
		return keyed, 0, nil
	}
	o.unclaim(keyed)
	if accepted.Content != keyed.Content {
		return nil, 0, fmt.Errorf("%w: %q stands for seq %d, whose topic or bytes differ; give each message a key of its own", ErrKeyReused, e.Key, accepted.Seq)
	}
	return nil, accepted.Seq, nil
}

// tryClaim returns nil, or else a channel that is closed when the key is free.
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
