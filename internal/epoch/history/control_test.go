package history

import (
	"errors"
	"io"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/internal/store"
)

func idsOf(nodes []*node) (ids []peer.ID) {
	for _, n := range nodes {
		ids = append(ids, n.id.ID())
	}
	return ids
}

func (w *world) awaitStall(n *node, on []*node, result <-chan error) {
	w.tb.Helper()
	for awaited, _ := n.control.Waiting(); !slices.Equal(awaited, idsOf(on)); awaited, _ = n.control.Waiting() {
		select {
		case <-time.After(time.Millisecond):
		case err := <-result:
			w.tb.Fatalf("copying ended with %v, and waited for %v", err, awaited)
		}
	}
}

func TestCopyGoesOnWithoutMembersThatAreGone(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w := newWorld(t, 4)
		first, one, other := w.sealMany(20), w.seal(0, 1, 10), w.seal(1, 1, 10)
		w.deliver(first, w.members...)
		w.deliver([]sealed{one, other}, w.members[0])
		w.deliver([]sealed{other, one}, w.members[1:]...)
		newcomer, old := w.join()
		w.serve(old[:2]...)
		result, cancel := w.start(newcomer)
		defer cancel()
		w.awaitStall(newcomer, old[2:], result)
		newcomer.control.GoOnWithout(old[2].id.ID())
		w.awaitStall(newcomer, old[3:], result)
		newcomer.control.GoOnWithout(old[3].id.ID())
		check(t, <-result)
		if s := newcomer.store.Summary(); s.Oldest != 1 || s.Unproven != 1 {
			t.Errorf("history begins at %d, with %d unproven steps", s.Oldest, s.Unproven)
		}
	})
}

func TestNamedMembersThatAnswerAreStillUsed(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w, newcomer, old := joined(t)
		w.serve(old...)
		newcomer.control.GoOnWithout(idsOf(old)...)
		w.copyTo(newcomer)
		w.verifyWhole(newcomer)
		w.copyTo(newcomer) // with nothing left to do
	})
}

func TestCopyGoesOnWithoutMembersThatSendNoCiphertext(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w, newcomer, old := joined(t)
		for _, n := range old {
			w.serveBadly(n, func(*session, io.Writer, []byte) error { return errStopped })
		}
		result, cancel := w.start(newcomer)
		defer cancel()
		w.awaitStall(newcomer, old, result)
		newcomer.control.GoOnWithout(idsOf(old)...)
		check(t, <-result)
	})
}

func TestLiarsCanBeLeftOut(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		w := newWorld(t, 4)
		b := w.seal(0, 2, 10)
		w.deliver([]sealed{b}, w.members[2:]...)
		b.Key[0]++
		w.deliver([]sealed{b}, w.members[:2]...)
		newcomer, old := w.join()
		w.serve(old[:2]...)
		result, cancel := w.start(newcomer)
		defer cancel()
		err := <-result
		if _, problem := newcomer.control.Waiting(); !errors.Is(err, ErrFalseHistory) || problem == nil {
			t.Fatalf("got %v, and the problem %v", err, problem)
		}
		w.serve(old[2:]...)
		newcomer.control.GoOnWithout(idsOf(old[:2])...)
		w.copyTo(newcomer)
		w.verifyWhole(newcomer)
	})
}

func TestFalseSlotsAreKeptOutOfTheStore(t *testing.T) {
	t.Parallel()
	w := newWorld(t, 1)
	w.deliver([]sealed{w.seal(0, 1, 10), w.seal(0, 1, 10)}, w.members...)
	newcomer, old := w.join()
	listed := must(old[0].store.List(0, 2, 2))
	check(t, newcomer.store.InsertCopied([]store.Copied{{Listed: listed[0], Data: w.history[1].ciphertext.Data}}, false))
	for _, slot := range []uint64{0, 1, 2, 3, math.MaxUint64} {
		b := store.Copied{Listed: listed[1], Data: w.history[0].ciphertext.Data}
		b.Slot = slot
		err := newCopier(t.Context(), w.config(newcomer)).checkContents([]store.Copied{b})
		if errors.Is(err, ErrFalseHistory) != (slot != 1) {
			t.Errorf("slot %d: %v", slot, err)
		}
	}
}
