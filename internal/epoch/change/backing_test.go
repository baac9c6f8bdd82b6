package change

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

func TestTwoApprovalsAreTooFewWhateverOthersSay(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcde")
	w.switchOff("d")
	w.approve("ab", g)
	w.lie('e', "abc", Notice{ID: w.first.ID(), Backs: g})
	w.lie('d', "abc", Notice{Role: Rejoiner, ID: w.first.ID(), Backs: g})
	w.expect("", inCeremony(g))
}

func TestAMemberBacksItsLastApprovalForADay(t *testing.T) {
	w := newWorld(t, "abcd")
	one, other := w.propose("abc"), w.propose("abd")
	w.approve("ab", one)
	w.approve("bc", other)
	w.restart("abcd")
	w.expect("a", backing(one))
	w.expect("bc", backing(other))

	if err := w.node('c').Withdraw(); err != nil {
		t.Fatal(err)
	}
	w.wait(24*time.Hour - time.Second)
	w.restart("abcd")
	w.expect("b", backing(other))
	w.wait(time.Second)
	w.expect("", backing(other))
}

func TestTheBackingOfAnAbsentMemberLapses(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abce")
	w.approve("d", g)
	w.switchOff("d")
	w.wait(time.Hour)
	w.approve("ab", g)
	w.expect("abc", inCeremony(g))
	w.wait(23 * time.Hour)
	w.expect("", inCeremony(g))
}

func TestAMemberThatCannotTrustItsDiskTakesNoPart(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcd")
	w.move("d", func(at *Position) { at.Current = false })
	w.approve("abcd", g)
	w.expect("abc", backing(g))
	w.expect("abc", inCeremony(g))
}

func TestABatchWithoutItsKeyHoldsUpTheCeremony(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcd")
	w.move("d", func(at *Position) { at.Keyless = true })
	w.approve("abcd", g)
	w.expect("abc", inCeremony(g))
	w.move("d", func(at *Position) { at.Keyless = false })
	w.expect("abcd", holdingApprovalCert(g))
}

func TestAMemberJoinsNoCeremonyOfAnEpochThatItHasNotStarted(t *testing.T) {
	w := newWorld(t, "abcd")
	w.change("abc", "abcd")
	g := w.propose("abcd")
	w.approve("abc", g)
	w.expect("abc", inCeremony(g))
}

// halfConfirmed brings g to the point at which only a and b have confirmed it, and d is switched off.
func halfConfirmed(w *world, g *keys.Group) {
	w.switchOff("d")
	w.lie('d', "abc", Notice{ID: g.Predecessor().ID(), Backs: g})
	w.approve("ab", g)
	w.expect("ab", confirming(g))
}

func TestAConfirmationCannotBeTakenBack(t *testing.T) {
	w := newWorld(t, "abcd")
	g, rival := w.propose("abc"), w.propose("ab")
	halfConfirmed(w, g)
	w.expect("", holdingApprovalCert(g))
	wantError(t, w.node('a').Withdraw(), "cannot be taken back")

	// Having confirmed one does not keep a member from confirming another.
	w.approve("abc", rival)
	w.restart("abc")
	w.expect("abc", holdingApprovalCert(rival))
	w.lie('d', "c", Notice{ID: w.first.ID(), Confirmations: []Confirmation{Confirm(w.node('d').identity, g.ID())}})
	w.expect("abc", holdingApprovalCert(g))
	w.expect("abc", holdingApprovalCert(rival))
	wantError(t, w.node('c').Approve(w.now, w.propose("abd")), "already taking effect")
	w.approve("c", g)
}

func TestMadeUpSuccessorsAreNotKept(t *testing.T) {
	w := newWorld(t, "abcd")
	w.switchOff("d")
	a, g := w.node('a'), w.propose("d")
	before := string(a.stored)
	w.lie('d', "a", Notice{ID: w.first.ID(), Backs: g, Proofs: []Proof{{Group: g, Certificate: w.deal(g)}}})

	// Nor does the approval certificate of another group count.
	other := newWorld(t, "a")
	foreign := other.propose("a")
	other.approve("a", foreign)
	w.lie('d', "a", Notice{ID: w.first.ID(), Proofs: []Proof{other.node('a').saved.find(foreign.ID()).Proof}})
	if string(a.stored) != before {
		t.Error("the ledger has changed")
	}
}

func TestNothingLargeOfAGuestIsKept(t *testing.T) {
	w := newWorld(t, "abcd")
	w.switchOff("d")
	a, g := w.node('a'), w.propose("e")
	w.lie('d', "a", Notice{ID: w.first.ID(), Backs: g})
	w.lie('e', "a", Notice{ID: w.first.ID(), Backs: g, Proofs: []Proof{{Group: g, Certificate: w.deal(g)}}})
	if h := a.lastNotice[w.id('e')]; h.Backs != nil || h.Proofs != nil {
		t.Errorf("kept %+v", h)
	}
}

func TestConfirmationsAreBounded(t *testing.T) {
	w := newWorld(t, "abcd")
	w.switchOff("bcd")
	a := w.node('a')
	var g *keys.Group
	for range maxConfirmed {
		g = w.propose("a")
		w.approve("a", g)
		a.Certify(g.ID(), w.deal(g))
		w.run()
	}
	wantError(t, a.Approve(w.now, w.propose("a")), "confirmed 16 proposals")

	// The renewal can be confirmed beyond the limit, and the notice with that many confirmations is still
	// valid.
	w.wait(24 * time.Hour)
	w.lie('d', "a", Notice{Role: Rejoiner, ID: w.first.ID()})
	a.Certify(w.first.Renewal().ID(), w.deal(w.first.Renewal()))
	w.restart("b")
	w.expect("a", confirming(w.first.Renewal()))
	w.approve("a", g)
}

func TestApproveRefuses(t *testing.T) {
	w := newWorld(t, "abcd")
	a, stale := w.node('a'), w.propose("abd")
	w.change("abcd", "abc")
	next := w.propose("ab")
	whole := string(next.Marshal())
	cutShort := whole[:strings.Index(whole, "former_version")] + whole[strings.Index(whole, "[[members]]"):strings.Index(whole, "[[former_members]]")]
	renamed := append(w.members("abc"), keys.Member{Name: "x", ID: w.id('d')})
	for words, g := range map[string]*keys.Group{
		"another group":            newWorld(t, "a").propose("a"),
		"not a new one":            stale,
		"does not follow":          must(next.Successor(w.members("a"))),
		"lacks its former members": must(keys.ParseGroup([]byte(cutShort))),
		"keeps its name for good":  must(a.position.Group.Successor(renamed)),
	} {
		wantError(t, a.Approve(w.now, g), words)
	}
	if err := w.node('d').Approve(w.now, next); !errors.Is(err, ErrLeft) {
		t.Errorf("a leaver got %v", err)
	}
}

func TestTheViewSaysWhoHasDoneWhat(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abc")
	halfConfirmed(w, g)
	names := func(numbers []int) string {
		var all []string
		for _, member := range numbers {
			all = append(all, w.first.Member(member).Name)
		}
		return strings.Join(slices.Sorted(slices.Values(all)), "")
	}
	all := w.node('c').View(w.now).Proposals
	if len(all) != 1 || names(all[0].Backers) != "abd" || names(all[0].Confirmers) != "ab" || !all[0].Certified || all[0].ApprovalCert {
		t.Errorf("got %+v", all)
	}
}
