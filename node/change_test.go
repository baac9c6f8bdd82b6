package node_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

var firstThree = []string{"node1", "node2", "node3"}

func TestDeadMemberIsReplacedUnderLoad(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.deliver("node4", "before it died")
	c.stop("node4")
	end := c.load(firstThree...)
	next := c.change(firstThree, c.newcomers("erin"), "node4")
	if seq := c.deliver("erin", "hello"); seq != 1 {
		t.Errorf("the newcomer's first seq is %d", seq)
	}
	end()
	c.audit("node1", "node2", "node3", "erin")
	c.settled("node1", "node2", "node3", "erin")

	for _, name := range c.names() {
		c.stop(name)
		if ring, err := home.ReadKeyring(c.home(name)); err != nil || ring.Group().ID() != next.ID() {
			t.Errorf("%s's key files are not the new epoch's: %v", name, err)
		}
		c.start(name)
	}
	c.audit(c.names()...)

	c.start("node4")
	c.until("the dead one has learnt that it has left", func() bool { return c.node("node4").Status().Released })
	if _, err := c.say("node4", "too late"); !errors.Is(err, node.ErrLeft) {
		t.Errorf("publishing gave %v", err)
	}
	c.stop(firstThree...)
	c.stop("node4")
	c.start("node4")
	c.approve(next, "node4")
	c.check(c.node("node4").AwaitChange(c.patient(), next))
	if err := c.node("node4").AwaitChange(c.patient(), c.node("node4").Group().Renewal()); !errors.Is(err, node.ErrProposalLost) {
		t.Errorf("waiting for another proposal gave %v", err)
	}
}

func TestMemberIsRemovedAgainstItsWill(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	end := c.load(c.names()...)
	c.change(firstThree, nil, "node4")
	c.until("it is released", func() bool { return c.node("node4").Status().Released })
	end()
	c.audit(firstThree...)
	c.settled(firstThree...)

	for range 2 {
		leaver := c.node("node4")
		_, err := c.say("node4", "too late")
		s, first := leaver.Status(), c.node("node1").Epochs()[1].FirstIndex
		if !errors.Is(err, node.ErrLeft) || !s.Left || s.Ready || s.Delivered != first-1 {
			t.Errorf("publishing gave %v, the next epoch began at %d, and its status is %+v", err, first, s)
		}
		if lost := s.Pending > 0; lost != slices.ContainsFunc(s.Notes, func(n string) bool { return strings.Contains(n, "never be delivered") }) {
			t.Errorf("with %d pending, the notes are %q", s.Pending, s.Notes)
		}
		if _, err := os.Stat(filepath.Join(c.home("node4"), home.ShareFile)); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("its share is still there: %v", err)
		}
		c.stop("node4")
		c.start("node4")
	}
}

// Not parallel, so that it has the process to itself when it looks for leaks.
func TestGroupGrowsFromOneAndIsWhollyReplaced(t *testing.T) {
	before := goleak.IgnoreCurrent()
	t.Run("", func(t *testing.T) {
		c := newCrew(t, 1)
		c.deliver("node1", "alone")
		end := c.load("node1")
		c.change([]string{"node1"}, c.newcomers("node2", "node3", "node4"))
		end()
		c.audit(c.names()...)

		old := c.names()
		c.change(old, c.newcomers("a", "b", "c", "d"), old...)
		for _, name := range old {
			c.until(name+" is released", func() bool { return c.node(name).Status().Released })
		}
		c.stop(old...)
		c.audit("a", "b", "c", "d")
		if epochs := c.node("a").Epochs(); len(epochs) != 3 || len(epochs[0].Members) != 1 {
			t.Errorf("a newcomer knows the epochs as %+v", epochs)
		}
	})
	goleak.VerifyNone(t, before)
}

func TestChangesInARowLoseNothing(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	end := c.load(c.names()...)
	for range 5 {
		c.change(c.names(), nil)
	}
	end()
	c.audit(c.names()...)
	c.settled(c.names()...)
}

func TestFormerMemberIsAddedAgain(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.deliver("node4", "first")
	former := keys.Member{Name: "node4", ID: c.node("node4").ID()}
	c.stop("node4")
	c.change(firstThree, nil, "node4")
	if _, err := c.node("node1").Successor([]keys.Member{{Name: "other", ID: former.ID}}); err == nil {
		t.Error("it could come back under another name")
	}
	c.change(firstThree, []keys.Member{former})
	if seq := c.deliver("node4", "second"); seq != 2 {
		t.Errorf("its seq went on at %d", seq)
	}
	c.audit(c.names()...)
}

func TestNewcomerLearnsThatItsProposalLost(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	loser, join := c.propose("node4", c.newcomers("erin"))
	c.approve(loser, "node4")
	joined := c.begin("erin", join)
	for _, name := range firstThree {
		_, err := c.node(name).Proposal(c.patient(), strings.ToUpper(loser.Fingerprint()))
		c.fail(err)
	}
	p := c.node("node1").Status().Proposals[0]
	if p.Stage != "approval" || !slices.Equal(p.Approved, []string{"node4"}) || !slices.Equal(p.Joining, []string{"erin"}) || len(p.WaitingFor) != 3 {
		t.Errorf("status shows %+v", p)
	}
	c.change(firstThree, nil)
	for _, err := range []error{joined(), c.node("node4").AwaitChange(c.patient(), loser)} {
		if !errors.Is(err, node.ErrProposalLost) {
			t.Errorf("got %v", err)
		}
	}
	requireOneLine(t, c.node("node1").Approve(t.Context(), loser), "not a new one")
}

func TestHangingCeremonyHoldsNobodyHostage(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	next, _ := c.propose("node1", c.newcomers("absent"))
	c.approve(next, firstThree...)
	c.until("status names whom the ceremony waits for", func() bool {
		p := c.node("node4").Status().Proposals
		return len(p) == 1 && p[0].Stage == "ceremony" && len(p[0].WaitingFor) == 1 && p[0].WaitingFor[0].Name == "absent"
	})
	c.deliver("node4", "the group runs on")
	c.stop("node1")
	c.start("node1")
	if p := c.node("node1").Status().Proposals; len(p) != 1 {
		t.Errorf("after a restart, the proposals are %+v", p)
	}
	for _, name := range firstThree {
		c.check(c.node(name).Withdraw(t.Context()))
	}
	c.until("it is gone", func() bool { return len(c.node("node4").Status().Proposals) == 0 })
	c.change(firstThree, nil)
	c.audit(c.names()...)
	c.settled(c.names()...)
}

func TestBadChangesAreRefused(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 2)
	n, erin := c.node("node1"), c.newcomers("erin")[0]
	for want, change := range map[string]struct {
		add    []keys.Member
		remove []string
	}{
		"no member is named": {remove: []string{"dave"}},
		"no members":         {remove: []string{"node1", "NODE2"}},
		"listed twice":       {add: []keys.Member{erin, erin}},
		"a member already":   {add: []keys.Member{{Name: "again", ID: n.ID()}}},
		"the same name":      {add: []keys.Member{{Name: "node2", ID: erin.ID}}},
	} {
		_, err := n.Successor(change.add, change.remove...)
		requireOneLine(t, err, want)
	}
	foreign, _ := newCrew(t, 1).propose("node1", nil)
	requireOneLine(t, n.Approve(t.Context(), foreign), "another group")
	requireOneLine(t, n.Approve(t.Context(), n.Group()), "not a new one")
	_, err := n.Proposal(t.Context(), "8994-d75b")
	requireOneLine(t, err, "not a fingerprint")
	_, err = node.Rejoin(c.home("node1"), "")
	requireOneLine(t, err, "in use")
	c.stop("node2")
	_, err = node.Rejoin(c.home("node2"), "")
	requireOneLine(t, err, "a group of 2")
	c.start("node2")
	c.audit(c.names()...)
	if s := n.Status(); s.Epoch != 0 || len(s.Proposals) != 0 {
		t.Errorf("status is %+v", s)
	}
}
