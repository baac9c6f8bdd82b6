package node

import (
	"bytes"
	"errors"
	"testing"

	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/internal/store"
)

// FuzzKnownEpochs checks that a replica can use any record of its epochs that it accepts.
func FuzzKnownEpochs(f *testing.F) {
	g := notary.New("test", "ann")
	g.Change("bob")
	g.Change("cy")
	f.Add((&knownEpochs{Chain: g.Chain, Trusted: 1}).encode())
	f.Add((&knownEpochs{Chain: append(g.Chain[:1:1], g.Chain[2])}).encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		k, err := decodeKnownEpochs(data)
		if err != nil {
			if !errors.Is(err, store.ErrDamaged) {
				t.Fatal(err)
			}
			return
		}
		for _, e := range k.Chain {
			if found, _ := k.epoch(e.Number()); found.ID() != e.ID() {
				t.Fatalf("epoch %d cannot be found", e.Number())
			}
		}
		if again, err := decodeKnownEpochs(k.encode()); err != nil || !bytes.Equal(again.encode(), k.encode()) {
			t.Fatalf("it does not survive being stored again: %v", err)
		}
	})
}
