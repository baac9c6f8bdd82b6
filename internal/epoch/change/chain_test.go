package change

import (
	"math"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// lackChain sets what a has of the chain: where it starts, who has given a final answer, and who has signed the
// succession of the epoch before that start.
func (w *world) lackChain(start uint64, answered, signed string) {
	p := ChainProgress{Start: start, FinalBelow: map[peer.ID]uint64{}, Signers: map[uint64][]peer.ID{}}
	for _, name := range answered {
		p.FinalBelow[w.id(name)] = math.MaxUint64
	}
	for _, name := range signed {
		p.Signers[start-1] = append(p.Signers[start-1], w.id(name))
	}
	w.move("a", func(at *Position) { at.Chain = p })
}

// changeWithout begins a change that a finishes with the chain starting at start, and no answers yet.
func (w *world) changeWithout(start uint64, next string) {
	g := w.propose(next)
	w.approve("abcd", g)
	w.move("a", func(at *Position) { at.Copying = true }) // the world forgets Chain when an epoch starts
	w.finish("abcd", g)
	w.lackChain(start, "", "a")
	w.move("a", func(at *Position) { at.Copying = false })
}

var (
	awaitingChain = state{"waiting for the chain", func(n *node) bool { return len(n.View(time.Time{}).Chain.For) > 0 }}
	blocked       = state{"unable to prove", func(n *node) bool { return n.View(time.Time{}).Chain.Blocks }}
)

func TestLeaversAreKeptForAsLongAsTheyMayCompleteTheChain(t *testing.T) {
	for name, test := range map[string]struct {
		answered, signed string
		waits            time.Duration
	}{
		"all have answered":                       {"bcd", "a", 0},
		"the silent one cannot make up f+1":       {"cd", "", chainGrace},
		"the silent one has already signed":       {"cd", "b", chainGrace},
		"the silent one would be the last of f+1": {"cd", "a", chainTimeout - time.Minute},
		"more than f are silent":                  {"d", "", chainTimeout - time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "abcd")
			w.changeWithout(1, "a")
			w.wait(time.Minute) // this is no part of the grace
			w.lackChain(1, test.answered, test.signed)
			if test.waits > 0 {
				w.wait(test.waits - time.Second)
				w.expect("a", blocked)
				w.expect("", released)
				if a := w.node('a'); !a.plan.Timed || a.View(w.now).Chain.FinalBelow != 1 {
					t.Errorf("a sees %+v", a.View(w.now).Chain)
				}
				w.wait(time.Second)
			}
			w.expect("", awaitingChain)
			w.expect("bcd", released)
		})
	}
}

func TestAWholeChainReleasesTheLeaversAtOnce(t *testing.T) {
	w := newWorld(t, "abcd")
	w.changeWithout(1, "abc")
	w.expect("", released)
	w.lackChain(0, "", "")
	w.expect("d", released)
}

func TestANodeThatIsCutOffDoesNotGiveUpTheChain(t *testing.T) {
	w := newWorld(t, "abcd")
	w.changeWithout(1, "abc")
	w.switchOff("bcd")
	w.wait(2 * chainTimeout)
	w.restart("b")
	w.expect("a", blocked)
	w.wait(chainTimeout)
	w.expect("", awaitingChain)
}

func TestAnOldGapInTheChainBlocksNoProof(t *testing.T) {
	w := newWorld(t, "abcd")
	w.change("abcd", "abcd")
	w.changeWithout(1, "abc")
	w.expect("a", awaitingChain)
	w.expect("", blocked)
	w.move("a", func(at *Position) { at.Since = 2 }) // a newcomer cannot know yet that the gap is for good
	w.expect("a", blocked)
}
