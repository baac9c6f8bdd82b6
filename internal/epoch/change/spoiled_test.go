package change

import (
	"testing"

	"github.com/bcrb-net/bcrb/keys"
)

// openProposal starts a proposal in which e replaces c, and whose ceremony does not finish.
func openProposal(t *testing.T) (*world, *keys.Group) {
	w := newWorld(t, "abcd")
	g := w.propose("abde")
	w.withholder = 'a'
	w.join('e', g)
	w.approve("abc", g)
	w.withholder = 0
	return w, g
}

func TestASpoiledProposalMakesWayForTheRenewal(t *testing.T) {
	for _, finder := range "ade" {
		w, g := openProposal(t)
		renewal := w.renewal()
		w.rejoin('d')
		w.expect("abc", backing(g))
		w.node(finder).KeysDiffer(g)
		w.run()
		w.expect("", inCeremony(g))
		wantError(t, w.node('c').Approve(w.now, g), "can get no key, as d says that it has lost its data")
		w.restart("abc")
		w.finish("abc", renewal)
		w.expect("abcd", started(renewal))
		w.expectStop('e', ErrLost)
	}
}

func TestNoProposalIsSpoiledUnlessOneOfItsMembersRejoins(t *testing.T) {
	w, g := openProposal(t)
	w.node('a').KeysDiffer(g)
	w.rejoin('c')
	w.node('a').KeysDiffer(g)
	w.run()
	w.expect("ab", backing(g))
}

func TestALeaverCannotSpoilItsRemoval(t *testing.T) {
	w, g := openProposal(t)
	w.rejoin('d')
	w.switchOff("c")
	w.lie('c', "ab", Notice{ID: w.first.ID(), Awaits: spoiledID(g)})
	w.expect("ab", backing(g))
}

// Two members have confirmed, so the faulty member could complete the approval certificate at any time.
func TestAProposalWithAKeyCannotBeSpoiled(t *testing.T) {
	w := newWorld(t, "abcd")
	g := w.propose("abd")
	w.withholder = 'd'
	w.approve("abd", g)
	w.switchOff("d")
	for _, n := range w.each("ab") {
		n.enter(g).Certificate = w.deal(g)
	}
	w.run()
	w.lie('d', "ab", Notice{Role: Rejoiner, ID: w.first.ID(), Awaits: spoiledID(g)})
	w.expect("ab", backing(g))
}

func TestAnApprovalShowsBeforeAQuorumIsMet(t *testing.T) {
	w := newWorld(t, "abcd")
	w.approve("a", w.propose("abc"))
	w.switchOff("bcd")
	w.node('a').position.Current = false
	w.restart("a")
	if all := w.node('a').View(w.now).Proposals; len(all) != 1 || len(all[0].Approvers) != 1 || len(all[0].Backers) != 0 {
		t.Errorf("the proposals are %+v", all)
	}
}
