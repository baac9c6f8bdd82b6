package store

import (
	"encoding/binary"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

func hashOf(number uint64) (h Hash) {
	binary.BigEndian.PutUint64(h[:], number)
	return h
}

func TestExactlyTheLastKeysAreKept(t *testing.T) {
	t.Parallel()
	opts, calls := testOptions(t, vfs.NewMem()), uint64(0)
	s := mustOpen(t, opts)
	// Each call has two messages. Each batch ends with one more message, which has no key.
	seqs := map[uint64]uint64{}
	commit := func(batches ...int) {
		var w Write
		published := s.Summary().Published
		for _, size := range batches {
			for range size {
				calls++
				seqs[calls], published = published+1, published+2
				w.Keyed = append(w.Keyed, Keyed{hashOf(calls), Accepted{hashOf(^calls), seqs[calls]}})
			}
			published++
		}
		w.Sealed = []Sealed{{Seqs: Seqs{s.Summary().Published + 1, published}, Slot: calls}}
		check(t, latest(s).Commit(w))
	}
	verify := func() {
		t.Helper()
		for call, seq := range seqs {
			got, found := s.Accepted(hashOf(call))
			if found != (call+keptKeys > calls) || found && got != (Accepted{hashOf(^call), seq}) {
				t.Fatalf("of %d keys, number %d gives %v, %v", calls, call, got, found)
			}
		}
	}
	for _, batches := range [][]int{{3}, {keptKeys - 10, 7}, {1}, {keptKeys / 2, keptKeys/2 + 5}} {
		commit(batches...)
		verify()
		check(t, s.Close())
		s = mustOpen(t, opts)
		verify()
	}
}

func TestAKeyShowsOnlyOnceItIsOnDisk(t *testing.T) {
	t.Parallel()
	disk := storetest.NewDisk(t, testHome)
	s := mustOpen(t, testOptions(t, disk))
	mustAdvance(t, s, 1)
	disk.CutAt(1)
	disk.Abandon(syscall.EIO)
	err := step(2).commit(s)
	if _, found := s.Accepted(hashOf(2)); err == nil || found {
		t.Errorf("the write gave %v, and the key is found: %v", err, found)
	}
}
