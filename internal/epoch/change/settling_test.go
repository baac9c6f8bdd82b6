package change

import (
	"testing"
	"time"
)

func doneCopying(at *Position) { at.Copying = false }

func TestAnEpochIsServedUntilAllHaveStartedTheNext(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.change("abc", "abcde")
	w.move("e", doneCopying)
	w.wait(time.Hour)
	w.restart("abc")
	w.expect("abce", serving(0))
	if got := w.node('a').View(w.now).Awaited; len(got) != 1 || got[0] != w.id('d') {
		t.Errorf("it waits for %v", got)
	}

	w.finish("d", g)
	w.expect("", serving(0))
	w.restart("abcde")
	w.expect("", serving(0))
	if _, kept := w.node('a').ledger.Proof(g.ID()); kept {
		t.Error("the approval certificate is still kept")
	}
}

func TestAnEpochIsKeptWhileANewcomerCopies(t *testing.T) {
	for name, arrive := range map[rune]func(*world){
		'e': func(w *world) { w.change("abcd", "abcde") },
		'd': func(w *world) { w.rejoin('d'); w.finish("abc", w.renewal()) },
	} {
		w := newWorld(t, "abcd")
		arrive(w)
		all := w.where(func(*node) bool { return true })
		w.restart(all)
		w.expect(all, serving(0))
		if got := w.node('a').View(w.now).Copiers; len(got) != 1 || got[0] != w.id(name) {
			t.Errorf("the copiers are %v", got)
		}

		// One kept epoch stops the pruning of all before it, so they need not pile up.
		w.change(all, all)
		w.expect("", serving(0))
		w.switchOff(string(name))
		w.restart("abc")
		w.wait(time.Hour)
		w.restart(string(name))
		w.expect(all, serving(1))
		w.move(string(name), doneCopying)
		w.expect("", serving(1))
	}
}

func TestASlowMemberStillGetsTheApprovalCert(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abcd")
	w.hoarder = 'a'
	w.approve("abc", g)
	w.switchOff("d")
	w.node('a').Certify(g.ID(), w.dealt[g.ID()])
	w.finish("abc", g)
	w.restart("abcd")
	w.expect("d", holdingApprovalCert(g))
	w.expect("", stopped)
}

func TestLeaversAreReleasedOnceNewcomersHaveCopied(t *testing.T) {
	w := newWorld(t, "abcd")
	w.change("abcd", "abce")
	w.wait(time.Hour)
	w.expect("abcde", serving(0))
	w.expect("", released)
	w.move("e", doneCopying)
	w.expect("", serving(0))
	w.expect("d", released)
	if w.node('a').Contacts()[w.id('d')].Seek || w.node('d').Contacts()[w.id('a')].Seek {
		t.Error("a leaver that is released still seeks, or is sought")
	}
}

func TestAMemberThatHasSinceLeftIsNotAwaited(t *testing.T) {
	w := newWorld(t, "abcd")
	w.change("abcd", "abce")
	w.switchOff("e")
	w.expect("", released)

	// The first leaver cannot see this, and has to be told.
	w.change("abc", "abc")
	w.expect("", serving(0))
	w.expect("d", released)
}

func TestOneMemberCannotReleaseALeaver(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.change("abcd", "abce")
	w.switchOff("c")
	w.lie('c', "d", Notice{Epoch: 1, End: &End{Of: w.first.ID(), Successor: g.ID(), Settled: true, Former: true}})
	w.expect("", released)
}

func TestASlowLeaverGetsAMinuteAndThenOnlyTheOutcome(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.change("abc", "abc")
	w.wait(time.Minute - time.Second)
	w.expect("abc", serving(0))
	if !w.node('a').plan.Timed {
		t.Error("nothing would end the minute")
	}
	w.wait(time.Second)
	w.expect("", serving(0))
	w.switchOff("abc")
	w.restart("d")
	if v := w.node('d').View(w.now); !v.Released || !v.Dismissed || v.LastSeq != 7 || v.Winner != g.ID() {
		t.Errorf("the leaver sees %+v", v)
	}
}

func TestASlowMemberThatALaterChangeRemovesGetsItsMinuteToo(t *testing.T) {
	w := newWorld(t, "abcd")
	w.change("abc", "abcd")
	w.change("abc", "abc")
	w.expect("abc", serving(0))
	w.wait(time.Minute)
	w.expect("", serving(0))
	w.expect("", serving(1))
	w.expect("d", released)
}

func TestALeaverThatIsOfflineIsNotWaitedFor(t *testing.T) {
	w := newWorld(t, "abcd")
	w.switchOff("d")
	w.change("abc", "abc")
	w.expect("", serving(0))
	w.change("abc", "ab")
	w.restart("abd")
	w.expect("cd", released)
}
