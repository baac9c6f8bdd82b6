package change

import (
	"errors"
	"reflect"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/membership"
)

func (w *world) expectStop(name rune, want error) {
	w.Helper()
	w.expect(string(name), stopped)
	if got := w.node(name).plan.Stop; !errors.Is(got, want) {
		w.Fatalf("stopped with %v, want %v", got, want)
	}
}

func TestANewcomerStartsOnTheWordOfMoreThanF(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abce")
	w.join('e', g)
	w.approve("abc", g)
	w.finish("a", g)
	w.expect("a", started(g))

	// A leaver's word is as good, and a restart loses nothing.
	w.restart("e")
	w.finish("d", g)
	w.expect("ae", started(g))
	got, want := w.node('e').position.Membership, w.node('a').position.Membership
	if !reflect.DeepEqual(got, want) || got.Before(1) != 4*7 {
		t.Errorf("the outcome is %+v, want %+v", got, want)
	}
}

func TestANewcomerNeedsTheSameOutcomeFromMembers(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcef")
	w.join('e', g)
	w.join('f', g)
	w.approve("abc", g)
	w.switchOff("df")
	forged := Notice{End: &End{Of: w.first.ID(), Successor: g.ID(), Outcome: membership.New(w.first).Next([]uint64{7, 7, 7, 8}, g)}}
	w.lie('d', "e", forged)
	w.lie('f', "e", forged)
	w.finish("a", g)
	w.expect("a", started(g))
	w.finish("b", g)
	w.expect("abe", started(g))
	if got := w.node('e').position.Membership.Before(1); got != 4*7 {
		t.Errorf("it believes in %d messages", got)
	}
}

func TestALateNewcomerGetsTheOutcomeOfItsOwnPredecessor(t *testing.T) {
	w := newWorld(t, "abcd")
	w.change("abcd", "abcd")
	g := w.propose("abcde")
	w.join('e', g)
	w.approve("abc", g)
	w.switchOff("e")
	w.finish("abcd", g)
	w.restart("abcde")
	w.expect("abcde", started(g))
	if got := w.node('e').position.Membership.Before(2); got != 2*4*7 {
		t.Errorf("it believes in %d messages", got)
	}
}

func TestANewcomerLearnsThatItsProposalLost(t *testing.T) {
	w := newWorld(t, "abcd")
	hung := w.propose("abcdef")
	w.join('e', hung)
	w.approve("abc", hung)
	w.switchOff("e")
	w.change("abcd", "abc")
	w.restart("abce")
	w.expectStop('e', ErrLost)
}

func TestANewcomerLearnsThatItsProposalLostBeforeAnyCeremony(t *testing.T) {
	for _, backer := range []string{"a", "d"} { // which stays, and which leaves
		w := newWorld(t, "abcd")
		dropped := w.propose("abcde")
		w.join('e', dropped)
		w.approve(backer, dropped)
		w.change("abcd", "abc")
		for _, name := range "abc" {
			if _, admitted := w.node(name).Contacts()[w.id('e')]; !admitted {
				t.Errorf("%c has forgotten the newcomer that %s backed", name, backer)
			}
		}
		w.expectStop('e', ErrLost)
	}
}

func TestANewcomerJoinsTheWinnerIfItSignedThat(t *testing.T) {
	w := newWorld(t, "abcd")
	w.join('e', w.propose("abcdef"))
	g := w.change("abcd", "abcde")
	w.expect("abcde", started(g))
}

func TestANewcomerLearnsThatItWasRemovedAgain(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcde")
	w.join('e', g)
	w.approve("abc", g)
	w.switchOff("e")
	w.finish("abcd", g)
	w.change("abcd", "abcd")
	w.restart("e")
	w.expectStop('e', ErrLeft)
}

func TestAWholeGroupIsReplaced(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.change("abcd", "ef")
	w.expect("ef", started(g))
	w.expect("", released)
	w.move("ef", doneCopying)
	w.expect("abcd", released)
}

func TestARolledBackMemberIsStopped(t *testing.T) {
	w := newWorld(t, "abcd")
	d := w.node('d')
	position, stored := d.position, d.stored
	w.change("abcd", "abcd")
	d.position, d.stored = position, stored
	w.restart("d")
	w.expectStop('d', ErrStale)
}

func TestANewcomerRolledBackToBeforeItsStartIsStopped(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcde")
	w.join('e', g)
	w.approve("abc", g)
	e := w.node('e')
	position, stored := e.position, e.stored
	w.finish("abcd", g)
	w.expect("abcde", started(g))
	w.move("e", doneCopying)
	e.position, e.stored = position, stored
	w.restart("e")
	w.expectStop('e', ErrStale)
}

func TestOneLiarNeitherStopsNorDismisses(t *testing.T) {
	w := newWorld(t, "abcd")
	w.switchOff("d")
	g := w.propose("d")
	end := End{Of: w.first.ID(), Successor: g.ID(), Outcome: membership.New(w.first).Next(make([]uint64, 4), g), Settled: true}
	w.lie('d', "a", Notice{End: &end})
	end.Former = true
	w.lie('d', "b", Notice{End: &end})
	w.expect("", stopped)
	w.expect("", released)
}

// In a group of two, one liar is more than f.
func TestAnOutcomeThatLeavesUsOutIsIgnored(t *testing.T) {
	w, other := newWorld(t, "ab"), newWorld(t, "a")
	w.switchOff("b")
	g := other.propose("a")
	outcome := membership.New(other.first).Next([]uint64{0}, g)
	outcome.Epochs[0].ID = w.first.ID()
	w.lie('b', "a", Notice{End: &End{Of: w.first.ID(), Successor: g.ID(), Outcome: outcome, Settled: true, Former: true}})
	w.expect("", released)
}

func TestALeaverIsToldNothingOfLaterEpochs(t *testing.T) {
	w := newWorld(t, "abcd")
	next := w.change("abcd", "abc")
	w.switchOff("d")
	g := w.propose("ab")
	w.approve("abc", g)
	for _, finishers := range []string{"", "ab"} {
		w.finish(finishers, g)
		w.lie('d', "a", Notice{Epoch: 1, ID: next.ID(), Awaits: g.ID()})
		n := w.node('a').NoticeFor(w.id('d'))
		if n.Backs != nil || n.Confirmations != nil || n.Proofs != nil || n.End != nil && n.End.Outcome != nil {
			t.Errorf("it is told %+v", n)
		}
	}
}
