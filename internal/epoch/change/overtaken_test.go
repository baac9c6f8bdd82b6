package change

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/internal/format/chronicle"
	"github.com/bcrb-net/bcrb/keys"
)

// In these tests s is in epoch 1, which a, b and the faulty x end without it. If x then falls
// silent, b cannot finish epoch 1 unless s still can start it.

// A lineage is a group's epochs, whose members are named by letters.
type lineage struct {
	people    map[rune]keys.Member
	groups    []*keys.Group
	chronicle *chronicle.Chronicle
}

func newLineage(epochs ...string) *lineage {
	l := &lineage{people: map[rune]keys.Member{}}
	for _, name := range "abdnsx" {
		id := must(keys.NewIdentity(string(name)))
		l.people[name] = keys.Member{Name: id.Name(), ID: id.ID()}
	}
	for number, names := range epochs {
		var members []keys.Member
		for _, name := range names {
			members = append(members, l.people[name])
		}
		var g *keys.Group
		if number == 0 {
			g = must(keys.NewGroup("overtaken", members))
			l.chronicle = chronicle.New(g)
		} else {
			g = must(l.groups[number-1].Successor(members))
			l.chronicle = l.chronicle.Next(make([]uint64, len(epochs[number-1])), g)
		}
		l.groups = append(l.groups, g)
	}
	return l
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
		l, now := newLineage(test.first, "absx", "abnx"), time.Unix(1e9, 0)
		m := New(Config{Self: l.people['a'].ID}, nil)
		m.Stand(now, Position{Group: l.groups[2], Chronicle: l.chronicle, Current: true})
		m.Hear(l.people['s'].ID, test.slow)
		m.Lose(now, l.people['s'].ID)
		m.Hear(l.people['x'].ID, Notice{Epoch: 2})
		m.Hear(l.people['n'].ID, Notice{Epoch: 2})
		m.Hear(l.people['b'].ID, Notice{Epoch: 1})
		if served := m.Step(now).Unsettled; !slices.Equal(served, []uint64{0, 1}) {
			t.Errorf("%s: while b is in epoch 1, a serves %v", name, served)
		}
		m.Hear(l.people['b'].ID, Notice{Epoch: 2})
		if served := m.Step(now).Unsettled; len(served) > 0 {
			t.Errorf("%s: once all have started epoch 2, a serves %v", name, served)
		}
	}
}

func TestARemovedNewcomerStartsWhileOthersNeedIt(t *testing.T) {
	l, now := newLineage("abdx", "absx", "abnx"), time.Unix(1e9, 0)
	for _, settled := range []bool{false, true} {
		m := New(Config{Self: l.people['s'].ID}, nil)
		m.Stand(now, Position{Group: l.groups[0]})
		m.Offer(l.groups[1])
		m.Step(now)
		m.Certify(l.groups[1].ID(), new(keys.Certificate))
		end := &End{Of: l.groups[0].ID(), Successor: l.groups[1].ID(), Outcome: l.chronicle.Until(1), Settled: settled, Former: true}
		for _, teller := range "ab" {
			m.Hear(l.people[teller].ID, Notice{Epoch: 2, End: end})
		}
		if plan := m.Step(now); (plan.Start == nil) != settled || errors.Is(plan.Stop, ErrLeft) != settled {
			t.Errorf("settled is %v, and it plans to start %v and stop with %v", settled, plan.Start, plan.Stop)
		}
	}
}
