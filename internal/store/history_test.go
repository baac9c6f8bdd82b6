package store

import (
	"errors"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/protocol"
)

func batchesOnDisk(s *Store, index uint64) ([]Batch, error) {
	newest := s.newest
	defer func() { s.newest = newest }()
	s.newest = nil
	return s.Batches(index)
}

// requireSameAsOnDisk reads from every index, and compares the result with a read that bypasses the cache. It
// returns how many indexes were cached, and how many more were still cached although they are pruned.
func requireSameAsOnDisk(t *testing.T, s *Store) (recalled, stale int) {
	t.Helper()
	summary := s.Summary()
	for index := uint64(1); index <= summary.Delivered; index++ {
		inMemory := s.cachedBatches(index, summary.Delivered) != nil
		got, err := s.Batches(index)
		if index < summary.Oldest {
			if !errors.Is(err, ErrPruned) {
				t.Fatalf("message %d is pruned, and gives %d batches and %v", index, len(got), err)
			}
			if inMemory {
				stale++
			}
			continue
		}
		check(t, err)
		want, err := batchesOnDisk(s, index)
		check(t, err)
		if page := got[:min(len(got), historyPage)]; !slices.Equal(page, want) {
			t.Fatalf("from message %d of %d, got %+v, and the disk has %+v", index, summary.Delivered, page, want)
		}
		if inMemory {
			recalled++
		}
	}
	return recalled, stale
}

// Every third step is garbage, and there are enough steps for the oldest batches to leave the cache.
func TestCachedBatchesAgreeWithTheDisk(t *testing.T) {
	t.Parallel()
	for name, retain := range map[string]int64{"whole": 0, "pruned": 512 << 10} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts := testOptions(t, vfs.NewMem())
			opts.Retain = retain
			s, stale := mustOpen(t, opts), 0
			for _, last := range []step{1, 2, 3, 4, 3 * historyPage, 3*historyPage + 1, 4 * historyPage} {
				mustAdvance(t, s, last)
				recalled, more := requireSameAsOnDisk(t, s)
				if stale += more; recalled == 0 || len(s.newest) > 2*historyPage {
					t.Errorf("after step %d, %d reads came from the %d batches in memory", last, recalled, len(s.newest))
				}
			}
			if (stale > 0) != (retain > 0) {
				t.Errorf("%d pruned messages were in memory", stale)
			}
		})
	}
}

func TestCachedBatchesStayAsTheyWere(t *testing.T) {
	t.Parallel()
	s := mustOpen(t, testOptions(t, vfs.NewMem()))
	mustAdvance(t, s, 6)
	got := s.cachedBatches(1, 3) // as for a reader whose summary is older than the last write
	if len(got) != 2 || got[1].lastIndex() != 3 {
		t.Fatalf("up to message 3, got %+v", got)
	}
	want := slices.Clone(got)
	mustAdvance(t, s, 4*historyPage)
	if !slices.Equal(got, want) {
		t.Errorf("%+v became %+v", want, got)
	}
}

func TestAnOfferedPlaintextGoesToOneReader(t *testing.T) {
	t.Parallel()
	const text = "for all to read"
	s, ring := mustOpen(t, testOptions(t, vfs.NewMem())), newRing(t)
	deliver := func(number uint64) Batch {
		slot := protocol.Slot{Sender: 1, Number: number}
		c, key := ring.SealWithKey(number, append(make([]byte, keys.SealPrefix), text...))
		check(t, latest(s).Commit(Write{
			Held: []*Held{latest(s).Hold(slot, c)}, Deliveries: []Delivery{{Slot: slot, Key: key, Messages: 1, Size: len(c.Data)}},
		}))
		batches, err := s.Batches(number)
		check(t, err)
		return batches[0]
	}
	read := func(b Batch) []byte {
		plaintext, err := s.Plaintext(b)
		check(t, err)
		return plaintext
	}

	first := deliver(1)
	if latest(s).OfferPlaintext(first.Slot, []byte(text)) {
		t.Error("it took a plaintext before any reader had come")
	}
	read(first)
	second, left := deliver(2), []byte(text)
	if !latest(s).OfferPlaintext(second.Slot, left) || latest(s).OfferPlaintext(second.Slot, []byte(text)) {
		t.Fatal("it must take a batch's first plaintext, and no other")
	}
	got := read(second)
	if &got[0] != &left[0] {
		t.Error("the first reader decrypted it again")
	}
	for range 2 {
		clear(got)
		if got = read(second); string(got) != text {
			t.Errorf("a later reader got %q", got)
		}
	}
	if held := latest(s).cache.offeredBytes; held != 0 {
		t.Errorf("%d bytes still count as left", held)
	}
}

func TestPlaintextsThatNobodyReadsAreBounded(t *testing.T) {
	var c cache
	var held []*Held
	for number := range uint64(4) {
		held = append(held, &Held{Slot: protocol.Slot{Number: number}, Ciphertext: keys.Ciphertext{Data: make([]byte, cacheSize/2)}})
		c.pin(held[number])
	}
	c.takePlaintext(held[0].Slot)
	half := func() []byte { return make([]byte, 1, plaintextCacheSize/2) }
	if !c.offerPlaintext(held[0].Slot, half()) || !c.offerPlaintext(held[1].Slot, half()) || c.offerPlaintext(held[2].Slot, half()) {
		t.Fatal("there must be room for exactly two")
	}
	if c.release(held, nil); c.offeredBytes != 0 || c.offerPlaintext(held[2].Slot, half()) {
		t.Fatalf("after two were evicted unread, %d bytes are left", c.offeredBytes)
	}
	if c.takePlaintext(held[2].Slot); !c.offerPlaintext(held[3].Slot, half()) {
		t.Error("it takes none though a reader has come back")
	}
}
