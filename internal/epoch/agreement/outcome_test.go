package agreement

import (
	"bytes"
	"testing"

	"github.com/bcrb-net/bcrb/keys"
)

// FuzzStoredOutcome checks that any stored outcome which New accepts is encoded again as the same bytes.
func FuzzStoredOutcome(f *testing.F) {
	stored := Report{keys.GroupID{0xaa}, []uint64{0, 1, 300, 0}}.append(nil)
	for _, seed := range [][]byte{stored, stored[:len(stored)-1], append(bytes.Clone(stored), 0)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		m, err := New(Config{Members: 4, Load: func([]byte) ([]byte, error) { return value, nil }})
		if err != nil || value == nil {
			return
		}
		if got := m.Outcome(); got == nil || !bytes.Equal(Report{got.Successor, got.Cut}.append(nil), value) {
			t.Fatalf("read %x as %+v", value, got)
		}
	})
}
