package node_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
)

func undoRejoin(g *testgroup.Group, i int) error {
	_, err := node.UndoRejoin(g.Home(i))
	return err
}

// A group of four cannot renew its epoch while two members are rejoining. Only undoing one rejoin saves the
// group.
func TestAMistakenRejoinIsUndone(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		g.Deliver(node3, "first")
		g.Stop(node3, node4)
		g.Check(os.RemoveAll(filepath.Join(g.Home(node4), home.DataDir)))
		rejoin(g, node4, "")
		rejoin(g, node3, "")
		requireOneLine(t, undoRejoin(g, node4), "has no store")

		waiting, stop := context.WithCancel(g.Bounded())
		rejoining := g.Begin(waiting, node3)
		g.Until("node3 asks to rejoin", func() bool { return len(g.Node(node1).Status().Rejoining) > 0 })
		requireOneLine(t, undoRejoin(g, node3), "in use")
		stop()
		requireOneLine(t, rejoining.Wait(), "goes on waiting")

		g.Check(undoRejoin(g, node3))
		g.Start(node3)
		g.Start(node4)
		if seq, s := g.Deliver(node3, "second"), g.Node(node3).Status(); seq != 2 || s.SinceEpoch != 0 {
			t.Errorf("its seq went on at %d, with status %+v", seq, s)
		}
		g.Audit()
	})
}

func TestUndoIsRefusedOnceItCouldContradict(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		g.Deliver(node4, "first")
		g.Stop(node4)
		first := rejoin(g, node4, "")
		g.Start(node4)
		g.Stop(node4)
		requireOneLine(t, undoRejoin(g, node4), "taken part in a new epoch")

		// Epoch 1's keys beside epoch 0's store are a restored backup.
		second := filepath.Join(rejoin(g, node4, ""), home.DataDir)
		g.Check(os.RemoveAll(second))
		g.Check(os.Rename(filepath.Join(first, home.DataDir), second))
		requireOneLine(t, undoRejoin(g, node4), "older than the keys")
		if !home.IsMarkedToRejoin(g.Home(node4)) {
			t.Error("a refusal removed the mark")
		}
	})
}

func TestRejoinRefusesWhereItCouldOnlyDoHarm(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 5)
		g.Change(g.Members(), nil, node5)
		g.Until("node5 is released", func() bool { return g.Node(node5).Status().Released })
		g.Stop(node4, node5)
		_, err := node.Rejoin(g.Home(node5), "")
		requireOneLine(t, err, "have a member add it again")

		data := filepath.Join(g.Home(node4), home.DataDir)
		g.Check(os.RemoveAll(data))
		if err := os.Symlink(filepath.Join(t.TempDir(), "not mounted"), data); err != nil {
			t.Skip(err)
		}
		_, err = node.Rejoin(g.Home(node4), "")
		requireOneLine(t, err, "mount what it points to")
		if home.IsMarkedToRejoin(g.Home(node4)) || home.IsMarkedToRejoin(g.Home(node5)) {
			t.Error("a refusal left a mark")
		}
	})
}

// node6 deals in the renewal's ceremony as a rejoining member. After the undoing, it must finish that
// ceremony from the same saved state.
func TestUndoInTheMiddleOfTheRenewalsCeremony(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 7)
		g.Deliver(node6, "first")
		renewal := g.Node(node6).Group().Renewal()
		g.Stop(node6, node7) // without node7 the ceremony cannot end
		rejoin(g, node6, "")
		waiting, stop := context.WithCancel(g.Bounded())
		rejoining := g.Begin(waiting, node6)
		g.Until("node6 has dealt", func() bool { return home.HasSuccessors(g.Home(node6)) })
		stop()
		requireOneLine(t, rejoining.Wait(), "goes on waiting")

		g.Check(undoRejoin(g, node6))
		g.Start(node6)
		g.Start(node7)
		g.Approve(renewal, g.Members()...)
		g.AwaitChange(renewal, node6)
		if seq := g.Deliver(node6, "second"); seq != 2 {
			t.Errorf("its seq went on at %d", seq)
		}
		g.Audit()
	})
}
