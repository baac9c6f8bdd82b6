package change

import (
	"errors"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

func (w *world) expectStop(name rune, want error) {
	w.Helper()
	w.expect(string(name), stopped)
	if got := w.node(name).plan.Stop; !errors.Is(got, want) {
		w.Fatalf("stopped with %v, want %v", got, want)
	}
}

func TestANewcomerLearnsThatItsProposalLostBeforeAnyCeremony(t *testing.T) {
	for _, backer := range []string{"a", "d"} { // a stays in the group, and d leaves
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

func TestANewcomerRolledBackToBeforeItsStartIsStopped(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcde")
	w.join('e', g)
	w.approve("abc", g)
	e := w.node('e')
	position, stored := e.position, e.stored
	w.finish("abcd", g)
	w.expect("abcde", started(g))
	w.move("e", func(at *Position) { at.Copying = false })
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

// The newcomer s is a member of epoch 1. Members a, b and the faulty x end that epoch without s. If x then
// falls silent, b can finish epoch 1 only if s can still start it.
func TestARemovedNewcomerStartsWhileOthersNeedIt(t *testing.T) {
	w := newWorld(t, "abdx")
	g := w.propose("absx")
	outcome := membership.New(w.first).Next(make([]uint64, 4), g)
	for _, settled := range []bool{false, true} {
		m := New(Config{Self: w.id('s')}, nil)
		m.SetPosition(w.now, Position{Group: w.first})
		m.Offer(g)
		m.Step(w.now)
		m.Certify(g.ID(), new(keys.Certificate))
		end := &End{Of: w.first.ID(), Successor: g.ID(), Outcome: outcome, Settled: settled, Former: true}
		for _, reporter := range "ab" {
			m.Hear(w.id(reporter), Notice{Epoch: 2, End: end})
		}
		if plan := m.Step(w.now); (plan.Start == nil) != settled || errors.Is(plan.Stop, ErrLeft) != settled {
			t.Errorf("settled is %v, and it plans to start %v and stop with %v", settled, plan.Start, plan.Stop)
		}
	}
}
