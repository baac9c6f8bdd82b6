package engine

import (
	"testing"

	"github.com/bcrb-net/bcrb/internal/store"
)

func TestKeysThatAnEarlierReleaseStoredWithQuotesAreFound(t *testing.T) {
	payloads, stored := [][]byte{[]byte("tea")}, map[store.Hash]store.Accepted{}
	for key, seq := range map[string]uint64{`"a\"b"`: 1, `both`: 2, `"both"`: 3, `"\"c\""`: 4} {
		stored[keyHash(key)] = store.Accepted{Content: contentHash("", payloads), Seq: seq}
	}
	o := NewOutbox(func(key store.Hash) (store.Accepted, bool) {
		accepted, found := stored[key]
		return accepted, found
	})
	for key, want := range map[string]uint64{`"a\"b"`: 1, `a"b`: 1, `both`: 2, `"both"`: 3, `"\"c\""`: 4, `"new"`: 0} {
		keyed, seq, err := o.claim(t.Context(), Envelope{Key: key}, payloads)
		if o.unclaim(keyed); seq != want || err != nil {
			t.Errorf("%s has seq %d, %v; want %d", key, seq, err, want)
		}
	}
}
