package change

import (
	"testing"
	"time"
)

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
	if w.node('a').Contacts()[w.id('d')].Seek || w.node('d').Contacts()[w.id('a')].Seek {
		t.Error("a leaver that is released still seeks, or is sought")
	}
	if _, kept := w.node('a').saved.Proof(g.ID()); kept {
		t.Error("the approval certificate is still kept")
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
