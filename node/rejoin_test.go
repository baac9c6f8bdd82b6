package node_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/node"
)

func (c *crew) rejoin(name, groupFile string) (setAside string) {
	c.Helper()
	setAside, err := node.Rejoin(c.home(name), groupFile)
	c.check(err)
	return setAside
}

func (c *crew) awaitNote(name, part string) {
	c.Helper()
	c.until(name+" says "+part, func() bool {
		return slices.ContainsFunc(c.node(name).Status().Notes, func(note string) bool { return strings.Contains(note, part) })
	})
}

func TestWipedMemberRejoins(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.deliver("node4", "first")
	c.stop("node4")
	c.check(os.RemoveAll(filepath.Join(c.home("node4"), home.DataDir)))
	requireOneLine(t, c.open(t.Context(), "node4"), "node.Rejoin")

	end := c.load(firstThree...)
	if aside := c.rejoin("node4", ""); len(matches(t, aside, home.ShareFile)) != 1 || c.rejoin("node4", "") != "" {
		t.Error("a second call set something aside")
	}
	c.start("node4")
	if seq, s := c.deliver("node4", "second"), c.node("node4").Status(); seq != 2 || s.Epoch != 1 || s.SinceEpoch != 1 {
		t.Errorf("its seq went on at %d, with status %+v", seq, s)
	}
	end()
	c.audit(c.names()...)

	// So soon after, it takes the operators.
	c.stop("node4")
	c.rejoin("node4", "")
	rejoined := c.begin("node4")
	c.awaitNote("node1", "too recent")
	c.change(firstThree, nil)
	c.fail(rejoined())
	c.audit(c.names()...)
	c.settled(c.names()...)
}

func TestBackupFromAnEarlierEpochStopsAndRejoins(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.deliver("node4", "first")
	c.stop("node4")
	backup := copyOfHome(t, c.home("node4"))
	c.start("node4")
	c.change(c.names(), nil)
	c.deliver("node4", "second")
	c.settled(c.names()...)
	c.stop("node4")
	c.check(errors.Join(os.RemoveAll(c.home("node4")), os.Rename(backup, c.home("node4"))))

	c.start("node4")
	if err := awaitStop(t, c.node("node4")); !errors.Is(err, node.ErrForked) {
		t.Fatalf("the backup stopped with %v", err)
	}
	c.stop("node4")
	c.rejoin("node4", "")
	requireOneLine(t, c.open(c.patient(), "node4"), "moved past")
	c.rejoin("node4", filepath.Join(c.home("node1"), home.GroupFile))
	c.start("node4")
	if seq := c.deliver("node4", "third"); seq != 3 {
		t.Errorf("its seq went on at %d", seq)
	}
	c.audit(c.names()...)
}

func TestRejoinCanBeLeftToTheOperators(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4, node.WithAutoRejoin(false))
	c.stop("node4")
	c.rejoin("node4", "")
	rejoined := c.begin("node4")
	for _, name := range firstThree {
		c.awaitNote(name, "auto_rejoin")
		if s := c.node(name).Status(); !slices.Equal(s.Rejoining, []string{"node4"}) || len(s.Proposals) > 0 {
			t.Errorf("status is %+v", s)
		}
	}
	c.change(firstThree, nil)
	c.fail(rejoined())
	c.audit(c.names()...)
}

func TestRejoinOfAHomeThatStartedWithItsMarkLeft(t *testing.T) {
	t.Parallel()
	homes, err := home.Testnet(t.TempDir(), 4, 0)
	noError(t, err)
	_, err = node.Rejoin(homes[0], "")
	noError(t, err)
	started := filepath.Join(homes[0], home.StartedFile)
	noError(t, os.WriteFile(started, []byte("version = 1\n"), 0o600))
	aside, err := node.Rejoin(homes[0], "")
	if _, statErr := os.Stat(started); err != nil || aside == "" || statErr == nil {
		t.Errorf("the home would refuse to start, and go on advising a rejoin: %q, %v", aside, err)
	}
}
