package change

import (
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

func (w *world) proposeOrder(names string, order keys.Order) *keys.Group {
	return must(w.node('a').position.Group.SuccessorWithOrder(w.members(names), order))
}

func TestAMemberThatIsTooOldIsNamedAndCanBeRemoved(t *testing.T) {
	w := newWorld(t, "abcde")
	w.old = "e"
	for _, names := range []string{"abcde", "abcd"} {
		err := w.node('a').Approve(w.now, w.proposeOrder(names, keys.TotalOrder))
		if err == nil || !strings.Contains(err.Error(), "the release of e is too old") {
			t.Fatalf("for the members %s: got %v", names, err)
		}
	}
	w.change("abcde", "abcd")
	g := w.proposeOrder("abcd", keys.TotalOrder)
	w.approve("ab", g)
	w.expect("ab", backing(g))
}

func TestAnApprovalIsHeldWhileAMemberIsTooOld(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.proposeOrder("abce", keys.TotalOrder)
	w.approve("abc", g)
	w.expect("abc", backing(g))

	w.old = "d"
	w.wait(time.Second)
	w.join('e', g)
	w.expect("", backing(g))
	a := w.node('a')
	if held := a.View(w.now).Held; held == nil || !strings.Contains(held.Error(), "the release of d is too old") || !a.plan.Timed {
		t.Fatalf("the approval is held for %v, and the plan is %+v", held, a.plan)
	}

	w.old = ""
	w.wait(time.Second)
	w.old = "d" // too late, as the proposal is confirmed
	w.wait(time.Second)
	w.expect("abc", backing(g))
	if len(a.plan.ApprovalCerts) != 1 || a.View(w.now).Held != nil {
		t.Errorf("after the upgrade, the plan is %+v", a.plan)
	}
}

func TestPretendingToBeOldIsNoVetoOnceTheGroupWasOrdered(t *testing.T) {
	w := newWorld(t, "abcd")
	for _, order := range []keys.Order{keys.TotalOrder, keys.TotalOrder, keys.CausalOrder, keys.CausalOrder, keys.TotalOrder} {
		g := w.proposeOrder("abcd", order)
		w.approve("abcd", g)
		w.finish("abcd", g)
		if at := w.node('a').position.Group; at.ID() != g.ID() {
			t.Fatalf("the group is stuck in epoch %d", at.Epoch())
		}
		w.old = "d"
	}
}
