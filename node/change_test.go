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
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

func TestDeadMemberIsReplacedUnderLoad(t *testing.T) {
	t.Parallel()
	g := testgroup.New(t, 4)
	g.Deliver(node4, "before it died")
	g.Stop(node4)
	end := g.Load(firstThree...)
	next := g.Change(firstThree, g.Add(1), node4)
	if seq := g.Deliver(node5, "hello"); seq != 1 {
		t.Errorf("the newcomer's first seq is %d", seq)
	}
	end()
	g.Audit()
	settled(g, g.Members()...)

	for _, i := range g.Members() {
		g.Stop(i)
		if ring, err := home.ReadKeyring(g.Home(i)); err != nil || ring.Group().ID() != next.ID() {
			t.Errorf("%s's key files are not the new epoch's: %v", g.Local.Name(i), err)
		}
		g.Start(i)
	}
	g.Audit()

	g.Start(node4)
	g.Until("the dead one has learnt that it has left", func() bool { return g.Node(node4).Status().Released })
	if _, err := g.Publish(node4, "too late"); !errors.Is(err, node.ErrLeft) {
		t.Errorf("publishing gave %v", err)
	}
	g.Stop(firstThree...)
	g.Restart(node4)
	g.Approve(next, node4)
	g.AwaitChange(next, node4)
	if err := g.Node(node4).AwaitChange(g.Bounded(), g.Node(node4).Group().Renewal()); !errors.Is(err, node.ErrProposalLost) {
		t.Errorf("waiting for another proposal gave %v", err)
	}
}

func TestMemberIsRemovedAgainstItsWill(t *testing.T) {
	t.Parallel()
	g := testgroup.New(t, 4)
	end := g.Load(g.Members()...)
	g.Change(firstThree, nil, node4)
	g.Until("it is released", func() bool { return g.Node(node4).Status().Released })
	end()
	g.Audit()
	settled(g, firstThree...)

	for range 2 {
		leaver := g.Node(node4)
		_, err := g.Publish(node4, "too late")
		s, first := leaver.Status(), g.Node(node1).Epochs()[1].FirstIndex
		if !errors.Is(err, node.ErrLeft) || !s.Left || s.Ready || s.Delivered != first-1 {
			t.Errorf("publishing gave %v, the next epoch began at %d, and its status is %+v", err, first, s)
		}
		if lost := s.Pending > 0; lost != slices.ContainsFunc(s.Notes, func(n string) bool { return strings.Contains(n, "never be delivered") }) {
			t.Errorf("with %d pending, the notes are %q", s.Pending, s.Notes)
		}
		if _, err := os.Stat(filepath.Join(g.Home(node4), home.ShareFile)); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("its share is still there: %v", err)
		}
		g.Restart(node4)
	}
}

// Not parallel, so that it has the process to itself when it looks for leaks.
func TestGroupGrowsFromOneAndIsWhollyReplaced(t *testing.T) {
	before := goleak.IgnoreCurrent()
	t.Run("", func(t *testing.T) {
		g := testgroup.New(t, 1)
		g.Deliver(node1, "alone")
		end := g.Load(node1)
		g.Change([]int{node1}, g.Add(3))
		end()
		g.Audit()

		old := g.Members()
		g.Change(old, g.Add(4), old...)
		for _, i := range old {
			g.Until(g.Local.Name(i)+" is released", func() bool { return g.Node(i).Status().Released })
		}
		g.Stop(old...)
		g.Audit()
		if epochs := g.Node(node5).Epochs(); len(epochs) != 3 || len(epochs[0].Members) != 1 {
			t.Errorf("a newcomer knows the epochs as %+v", epochs)
		}
	})
	goleak.VerifyNone(t, before)
}

func TestNewcomerLearnsThatItsProposalLost(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		loser, join := g.Propose(node4, g.Add(1))
		g.Approve(loser, node4)
		joined := g.Begin(g.Bounded(), node5, join)
		for _, i := range firstThree {
			_, err := g.Node(i).Proposal(g.Bounded(), strings.ToUpper(loser.Fingerprint()))
			g.Check(err)
		}
		p := g.Node(node1).Status().Proposals[0]
		if p.Stage != "approval" || !slices.Equal(p.Approved, []string{"node4"}) || !slices.Equal(p.Joining, []string{"node5"}) || len(p.WaitingFor) != 3 {
			t.Errorf("status shows %+v", p)
		}
		g.Change(firstThree, nil)
		for _, err := range []error{joined.Wait(), g.Node(node4).AwaitChange(g.Bounded(), loser)} {
			if !errors.Is(err, node.ErrProposalLost) {
				t.Errorf("got %v", err)
			}
		}
		requireOneLine(t, g.Node(node1).Approve(t.Context(), loser), "not a new one")
	})
}

func TestHangingCeremonyHoldsNobodyHostage(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		next, _ := g.Propose(node1, g.Add(1))
		g.Approve(next, firstThree...)
		g.Until("status names whom the ceremony waits for", func() bool {
			p := g.Node(node4).Status().Proposals
			return len(p) == 1 && p[0].Stage == "ceremony" && len(p[0].WaitingFor) == 1 && p[0].WaitingFor[0].Name == "node5"
		})
		g.Deliver(node4, "the group runs on")
		g.Restart(node1)
		if p := g.Node(node1).Status().Proposals; len(p) != 1 {
			t.Errorf("after a restart, the proposals are %+v", p)
		}
		for _, i := range firstThree {
			g.Check(g.Node(i).Withdraw(t.Context()))
		}
		g.Until("it is gone", func() bool { return len(g.Node(node4).Status().Proposals) == 0 })
		g.Change(firstThree, nil)
		g.Audit()
		settled(g, g.Members()...)
	})
}

func TestBadChangesAreRefused(t *testing.T) {
	t.Parallel()
	g := testgroup.New(t, 2)
	n := g.Node(node1)
	erin, err := node.Init(t.TempDir(), "erin")
	g.Check(err)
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
	foreign, _ := testgroup.New(t, 1).Propose(node1, nil)
	requireOneLine(t, n.Approve(t.Context(), foreign), "another group")
	requireOneLine(t, n.Approve(t.Context(), n.Group()), "not a new one")
	_, err = n.Proposal(t.Context(), "8994-d75b")
	requireOneLine(t, err, "not a fingerprint")
	_, err = node.Rejoin(g.Home(node1), "")
	requireOneLine(t, err, "in use")
	g.Stop(node2)
	_, err = node.Rejoin(g.Home(node2), "")
	requireOneLine(t, err, "a group of 2")
	g.Start(node2)
	g.Audit()
	if s := n.Status(); s.Epoch != 0 || len(s.Proposals) != 0 {
		t.Errorf("status is %+v", s)
	}
}
