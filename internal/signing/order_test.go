package signing

import (
	"errors"
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/proof"
)

// The test tries every request with ranges within the history, and so every false floor and every gap.
func TestASignerSignsExactlyTheTrueRangesOfIndexes(t *testing.T) {
	simulate(t, 3, func(w *world) {
		w.sayAs(0, "causal")
		w.changeOrder(keys.TotalOrder, w.nodes...)
		w.sayAs(1, "2")
		w.sayAs(0, "3", "4")
		w.sayAs(2, "5")
		w.sayAs(1, "6")
		w.changeOrder(keys.CausalOrder, w.nodes...)
		w.sayAs(2, "causal")
		// Each member's seq at the indexes 1 to 6.
		floors := [][3]uint64{{1, 0, 0}, {1, 1, 0}, {2, 1, 0}, {3, 1, 0}, {3, 1, 1}, {3, 2, 1}}

		var ranges [3][]seqRange
		for author, top := range []uint64{3, 2, 2} {
			for last := range top + 1 {
				for after := range last + 1 {
					ranges[author] = append(ranges[author], seqRange{author, after, last})
				}
			}
		}
		ask := func(epoch uint64, r ...seqRange) error {
			q := w.proofRequest(askPage, 1)
			q.pageEpoch, q.ranges = epoch, r
			_, err := w.nodes[0].exchange(w.Context(), w.nodes[1].id.ID(), q)
			return err
		}
		for _, a := range ranges[0] {
			for _, b := range ranges[1] {
				for _, c := range ranges[2] {
					from, to := slices.Index(floors, [3]uint64{a.after, b.after, c.after}), slices.Index(floors, [3]uint64{a.last, b.last, c.last})
					if err, isTrue := ask(1, a, b, c), from >= 0 && from < to; isTrue && err != nil || !isTrue && !errors.Is(err, errMalformed) {
						w.Errorf("for the ranges %v, %v and %v: got %v", a, b, c, err)
					}
				}
			}
		}
		if err := ask(1, seqRange{1, 0, 1}); !errors.Is(err, errMalformed) {
			w.Errorf("without the other members' floors: got %v", err)
		}
		if err := ask(0, seqRange{0, 0, 1}, seqRange{1, 0, 0}); !errors.Is(err, errMalformed) {
			w.Errorf("for an empty range in a causal epoch: got %v", err)
		}
	})
}

func TestAProofHasAnIndexOnlyInAnOrderedEpoch(t *testing.T) {
	simulate(t, 4, func(w *world) {
		founders := slices.Clone(w.nodes)
		w.say("1")
		w.changeOrder(keys.TotalOrder, founders...)
		w.sayAs(1, "another sender's")
		w.say("2", "3")
		w.changeOrder(keys.CausalOrder, founders...)
		w.say("4")
		w.changeOrder(keys.TotalOrder, founders...)
		w.say("5")
		newcomer := w.newNode() // it has copied nothing, so the signers must send it each message
		w.change(w.nodes...)
		for _, n := range []*node{founders[0], newcomer} {
			w.until("the chain is whole", func() bool { return n.chainStart() == 0 })
			for i, want := range []uint64{0, 3, 4, 0, 6} {
				p, err := n.Prove(w.Context(), w.epochs[0].Member(0).ID, uint64(i+1))
				check(w, err)
				if _, err := p.Verify(w.trust()); err != nil || p.Message.GroupIndex != want {
					w.Errorf("%s proves seq %d at index %d, and not %d: %v", n.id.Name(), i+1, p.Message.GroupIndex, want, err)
				}
				if p.Message.GroupIndex++; !errors.Is(errorOf(p.Verify(w.trust())), proof.ErrForged) {
					w.Errorf("the proof of seq %d holds with another index", i+1)
				}
			}
		}
	})
}

func errorOf[T any](_ T, err error) error { return err }
