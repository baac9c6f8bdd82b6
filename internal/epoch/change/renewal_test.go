package change

import (
	"testing"
	"time"

	"github.com/bcrb-net/bcrb/keys"
)

func (w *world) renewal() *keys.Group { return w.node('a').position.Group.Renewal() }

// expectPause makes d lose its data just after a renewal, and checks that the next renewal comes after
// exactly that pause.
func (w *world) expectPause(pause time.Duration) {
	w.Helper()
	g := w.renewal()
	w.rejoin('d')
	w.wait(pause - time.Second)
	w.restart("abc")
	w.expect("", backing(g))
	wantError(w, w.node('a').View(w.now).RenewalBlocker, "may come in 1s")
	w.wait(time.Second)
	w.finish("abc", g)
	w.expect("abcd", started(g))
}

func TestTheRenewalIsBackedOnlyWhileAMemberAsks(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.renewal()
	w.switchOff("d")
	w.lie('e', "abc", Notice{Role: Rejoiner, ID: w.first.ID()})
	w.expect("", backing(g))
	w.lie('d', "abc", Notice{Role: Rejoiner, ID: w.first.ID()})
	w.expect("abc", backing(g))
	w.switchOff("d")
	w.expect("", backing(g))
}

func TestWithoutAutoRejoinAnOperatorMustApprove(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.renewal()
	w.node('c').manual = true
	w.restart("c")
	w.rejoin('d')
	w.expect("ab", backing(g))
	wantError(t, w.node('c').View(w.now).RenewalBlocker, "auto_rejoin")
	w.approve("c", g)
	w.expect("abcd", holdingApprovalCert(g))
}

func TestTheRenewalYieldsToAnyOtherProposal(t *testing.T) {
	w := newWorld(t, "abcd")
	w.approve("b", w.propose("abc"))
	w.rejoin('d')
	w.expect("", backing(w.renewal()))
	wantError(t, w.node('a').View(w.now).RenewalBlocker, "b backs another proposal")
	w.wait(24 * time.Hour)
	w.expect("abcd", holdingApprovalCert(w.renewal()))
}

func TestRenewalsInARowWaitLongerEachTime(t *testing.T) {
	w := newWorld(t, "abcd")
	w.rejoin('d')
	w.finish("abc", w.renewal())
	for _, minutes := range []time.Duration{10, 20, 40, 80, 160, 320, 640, 1280, 1440, 1440} {
		w.expectPause(minutes * time.Minute)
	}

	// Any other change resets the pause.
	w.change("abcd", "abcd")
	w.rejoin('d')
	w.finish("abc", w.renewal())
	w.expectPause(10 * time.Minute)
}

// beatARemoval makes the faulty d withhold the last confirmation of the renewal until member a backs a
// proposal to remove d. The renewal then wins.
func beatARemoval(w *world) {
	g := w.renewal()
	w.node('c').manual = true
	w.restart("c")
	w.switchOff("d")
	proof := Proof{Group: g, Certificate: w.deal(g)}
	w.lie('d', "ab", Notice{Role: Rejoiner, ID: w.first.ID(), Proofs: []Proof{proof}})
	w.expect("ab", confirming(g))
	w.approve("a", w.propose("abc"))
	w.restart("ab")
	w.lie('d', "a", Notice{ID: w.first.ID(), Confirmations: []Confirmation{Confirm(w.node('d').identity, g.ID())}})
	w.finish("abc", g)
	w.expect("abc", started(g))
	w.node('c').manual = false
	w.node('d').position.Group = g
}

func TestARenewalThatBeatsAProposalIsTheLastForADay(t *testing.T) {
	w := newWorld(t, "abcd")
	beatARemoval(w)
	w.expectPause(24 * time.Hour)
}

func TestAClockSetBackNeitherLiftsNorStretchesThePause(t *testing.T) {
	w := newWorld(t, "abcd")
	beatARemoval(w)
	w.wait(-1000 * time.Hour)
	w.expectPause(24 * time.Hour)
}

func TestAMarkedHomeJoinsNoSuccessorThatItSignedBefore(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcd")
	w.approve("abc", g)
	w.switchOff("d")
	w.finish("abc", g)
	w.rejoin('d')
	w.expectStop('d', ErrMovedOn)
}
