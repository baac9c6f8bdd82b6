package node_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

func (c *crew) undoRejoin(name string) error {
	_, err := node.UndoRejoin(c.home(name))
	return err
}

// Two marked members of four are too many for a renewal, so only the undoing saves the group.
func TestAMistakenRejoinIsUndone(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.deliver("node3", "first")
	c.stop("node3", "node4")
	c.check(os.RemoveAll(filepath.Join(c.home("node4"), home.DataDir)))
	c.rejoin("node4", "")
	c.rejoin("node3", "")
	requireOneLine(t, c.undoRejoin("node4"), "has no store")

	waiting, stop := context.WithCancel(c.patient())
	stopped := make(chan error, 1)
	go func() { stopped <- c.open(waiting, "node3") }()
	c.until("node3 asks to rejoin", func() bool { return len(c.node("node1").Status().Rejoining) > 0 })
	requireOneLine(t, c.undoRejoin("node3"), "in use")
	stop()
	requireOneLine(t, <-stopped, "goes on waiting")

	c.check(c.undoRejoin("node3"))
	c.start("node3")
	c.start("node4")
	if seq, s := c.deliver("node3", "second"), c.node("node3").Status(); seq != 2 || s.SinceEpoch != 0 {
		t.Errorf("its seq went on at %d, with status %+v", seq, s)
	}
	c.audit(c.names()...)
}

func TestUndoIsRefusedOnceItCouldContradict(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.deliver("node4", "first")
	c.stop("node4")
	first := c.rejoin("node4", "")
	c.start("node4")
	c.stop("node4")
	requireOneLine(t, c.undoRejoin("node4"), "taken part in a new epoch")

	// Epoch 1's keys beside epoch 0's store are a restored backup.
	second := filepath.Join(c.rejoin("node4", ""), home.DataDir)
	c.check(os.RemoveAll(second))
	c.check(os.Rename(filepath.Join(first, home.DataDir), second))
	requireOneLine(t, c.undoRejoin("node4"), "older than the keys")
	if !home.IsMarked(c.home("node4")) {
		t.Error("a refusal removed the mark")
	}
}

func TestRejoinRefusesWhereItCouldOnlyDoHarm(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 5)
	c.change(c.names(), nil, "node5")
	c.until("node5 is released", func() bool { return c.node("node5").Status().Released })
	c.stop("node4", "node5")
	_, err := node.Rejoin(c.home("node5"), "")
	requireOneLine(t, err, "have a member add it again")

	data := filepath.Join(c.home("node4"), home.DataDir)
	c.check(os.RemoveAll(data))
	if err := os.Symlink(filepath.Join(t.TempDir(), "not mounted"), data); err != nil {
		t.Skip(err)
	}
	_, err = node.Rejoin(c.home("node4"), "")
	requireOneLine(t, err, "mount what it points to")
	if home.IsMarked(c.home("node4")) || home.IsMarked(c.home("node5")) {
		t.Error("a refusal left a mark")
	}
}

// The state that it dealt from while marked must serve it as a member too.
func TestUndoInTheMiddleOfTheRenewalsCeremony(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 7)
	c.deliver("node6", "first")
	renewal := c.node("node6").Group().Renewal()
	c.stop("node6", "node7") // without node7 the ceremony cannot end
	c.rejoin("node6", "")
	waiting, stop := context.WithCancel(c.patient())
	stopped := make(chan error, 1)
	go func() { stopped <- c.open(waiting, "node6") }()
	c.until("node6 has dealt", func() bool { return home.HasSuccessors(c.home("node6")) })
	stop()
	requireOneLine(t, <-stopped, "goes on waiting")

	c.check(c.undoRejoin("node6"))
	c.start("node6")
	c.start("node7")
	c.approve(renewal, c.names()...)
	c.fail(c.node("node6").AwaitChange(c.patient(), renewal))
	if seq := c.deliver("node6", "second"); seq != 2 {
		t.Errorf("its seq went on at %d", seq)
	}
	c.audit(c.names()...)
}
