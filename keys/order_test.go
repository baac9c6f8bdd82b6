package keys

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
)

func TestSuccessorsKeepTheOrderUnlessToldOtherwise(t *testing.T) {
	members := newFixture(4).group.members
	for order, protocol := range map[Order]int{CausalOrder: 2, TotalOrder: 3} {
		first := must(NewGroupWithOrder("test", members, order))
		groups := []*Group{first, first.Renewal(), must(first.Successor(members))}
		for _, before := range []*Group{newFixture(4).group, first.Renewal(), must(first.SuccessorWithOrder(members, TotalOrder))} {
			switched := must(before.SuccessorWithOrder(members, order))
			groups = append(groups, switched, switched.Renewal())
		}
		for _, g := range groups {
			if g.Order() != order || g.Ordered() != (order == TotalOrder) || g.Protocol() != protocol {
				t.Errorf("want the order %s, got\n%s", order, g.Marshal())
			}
			if got, err := ParseGroup(g.Marshal()); err != nil || !reflect.DeepEqual(got, g) {
				t.Errorf("got %+v, %v from\n%s", got, err, g.Marshal())
			}
		}
	}
}

func TestTheOrderIsPartOfTheID(t *testing.T) {
	g := must(NewGroupWithOrder("test", newFixture(4).group.members, TotalOrder))
	edited := must(ParseGroup([]byte(strings.Replace(string(g.Marshal()), "version = 3", "version = 2", 1))))
	if edited.Ordered() || edited.ID() == g.ID() {
		t.Error("an edit took the order away and kept the ID")
	}
	next := strings.Replace(string(g.Renewal().Marshal()), "former_version = 3", "former_version = 2", 1)
	wantError(t, errorOf(ParseGroup([]byte(next))), "not those of the epoch")
}

func TestAnOrderedGroupHasAtMost32Members(t *testing.T) {
	var members []Member
	for i := range MaxOrderedMembers + 1 {
		name := fmt.Sprint("node", i+1)
		members = append(members, Member{Name: name, ID: testIdentity(name).id})
	}
	full, causal := must(NewGroupWithOrder("test", members[1:], TotalOrder)), must(NewGroup("test", members))
	for _, err := range []error{
		errorOf(NewGroupWithOrder("test", members, TotalOrder)),
		errorOf(full.Successor(members)),
		errorOf(causal.SuccessorWithOrder(members, TotalOrder)),
		errorOf(ParseGroup([]byte(strings.Replace(string(causal.Marshal()), "version = 2", "version = 3", 1)))),
	} {
		wantError(t, err, "at most 32 members", "would have 33")
	}
	must(full.SuccessorWithOrder(members, CausalOrder))
	must(causal.SuccessorWithOrder(members[1:], TotalOrder))
}

func TestAnUnknownOrderIsRefused(t *testing.T) {
	g := newFixture(4).group
	for _, order := range []Order{"", "Total", "fifo"} {
		wantError(t, errorOf(NewGroupWithOrder("test", g.members, order)), "is not an order", "causal or total")
		wantError(t, errorOf(g.SuccessorWithOrder(g.members, order)), "is not an order", "causal or total")
	}
}

func TestTheOrderOfEachProtocolVersion(t *testing.T) {
	if got := fmt.Sprint(OrderOf(1), " ", OrderOf(2), " ", OrderOf(3), " ", OrderOf(4)); got != "causal causal total unknown" {
		t.Error(got)
	}
}
