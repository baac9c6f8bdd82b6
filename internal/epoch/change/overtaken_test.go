package change

import (
	"errors"
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/internal/format/membership"
	"github.com/bcrb-net/bcrb/keys"
)

// In these tests s is in epoch 1, which a, b and the faulty x end without it. If x then falls
// silent, b cannot finish epoch 1 unless s still can start it.

// newLineage returns a group's epochs and their membership history. The world only names the members.
func newLineage(t *testing.T, first string, later ...string) (*world, []*keys.Group, *membership.History) {
	w := newWorld(t, first)
	groups, c := []*keys.Group{w.first}, membership.New(w.first)
	for number, names := range later {
		g := must(groups[number].Successor(w.members(names)))
		groups, c = append(groups, g), c.Next(make([]uint64, groups[number].Size()), g)
	}
	return w, groups, c
}

func TestAnEpochIsServedForARemovedMemberThatOthersNeed(t *testing.T) {
	for name, test := range map[string]struct {
		first string
		slow  Notice
	}{
		"it has not finished":     {"absx", Notice{Role: Member}},
		"it is a newcomer":        {"abdx", Notice{Role: Newcomer}},
		"it has left, and copies": {"abdx", Notice{Role: Leaver, Epoch: 1, Copying: true}},
	} {
		w, groups, c := newLineage(t, test.first, "absx", "abnx")
		m := New(Config{Self: w.id('a')}, nil)
		m.Stand(w.now, Position{Group: groups[2], Membership: c, Current: true})
		m.Hear(w.id('s'), test.slow)
		m.Lose(w.now, w.id('s'))
		m.Hear(w.id('x'), Notice{Epoch: 2})
		m.Hear(w.id('n'), Notice{Epoch: 2})
		m.Hear(w.id('b'), Notice{Epoch: 1})
		if served := m.Step(w.now).Unsettled; !slices.Equal(served, []uint64{0, 1}) {
			t.Errorf("%s: while b is in epoch 1, a serves %v", name, served)
		}
		m.Hear(w.id('b'), Notice{Epoch: 2})
		if served := m.Step(w.now).Unsettled; len(served) > 0 {
			t.Errorf("%s: once all have started epoch 2, a serves %v", name, served)
		}
	}
}

func TestARemovedNewcomerStartsWhileOthersNeedIt(t *testing.T) {
	w, groups, c := newLineage(t, "abdx", "absx", "abnx")
	for _, settled := range []bool{false, true} {
		m := New(Config{Self: w.id('s')}, nil)
		m.Stand(w.now, Position{Group: groups[0]})
		m.Offer(groups[1])
		m.Step(w.now)
		m.Certify(groups[1].ID(), new(keys.Certificate))
		end := &End{Of: groups[0].ID(), Successor: groups[1].ID(), Outcome: c.Until(1), Settled: settled, Former: true}
		for _, teller := range "ab" {
			m.Hear(w.id(teller), Notice{Epoch: 2, End: end})
		}
		if plan := m.Step(w.now); (plan.Start == nil) != settled || errors.Is(plan.Stop, ErrLeft) != settled {
			t.Errorf("settled is %v, and it plans to start %v and stop with %v", settled, plan.Start, plan.Stop)
		}
	}
}
