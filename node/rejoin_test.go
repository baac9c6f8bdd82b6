package node_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
)

func TestBackupFromAnEarlierEpochStopsAndRejoins(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		g.Deliver(node4, "first")
		g.Stop(node4)
		backup := copyOfHome(t, g.Home(node4))
		g.Start(node4)
		g.Change(g.Members(), nil)
		g.Deliver(node4, "second")
		awaitCleanup(g, g.Members()...)
		g.Stop(node4)
		g.Check(errors.Join(os.RemoveAll(g.Home(node4)), os.Rename(backup, g.Home(node4))))

		g.Start(node4)
		if err := awaitStop(t, g.Node(node4)); !errors.Is(err, node.ErrForked) {
			t.Fatalf("the backup stopped with %v", err)
		}
		g.Stop(node4)
		rejoin(g, node4, "")
		requireOneLine(t, g.Open(g.Bounded(), node4), "moved past")
		rejoin(g, node4, filepath.Join(g.Home(node1), home.GroupFile))
		g.Start(node4)
		if seq := g.Deliver(node4, "third"); seq != 3 {
			t.Errorf("its seq went on at %d", seq)
		}
		g.Audit()
	})
}

func TestRejoinThatIsLeftToTheOperators(t *testing.T) {
	for reason, auto := range map[string]bool{"auto_rejoin": false, "too recent": true} {
		t.Run(reason, func(t *testing.T) {
			testhost.Simulate(t, func(t *testing.T) {
				g := testgroup.New(t, 4, node.WithAutoRejoin(auto))
				if auto { // the first rejoin needs no operator
					g.Stop(node4)
					rejoin(g, node4, "")
					g.Start(node4)
				}
				g.Stop(node4)
				if aside := rejoin(g, node4, ""); len(matches(t, aside, home.ShareFile)) != 1 || rejoin(g, node4, "") != "" {
					t.Error("a second call set something aside")
				}
				rejoined := g.Begin(g.Bounded(), node4)
				for _, i := range firstThree {
					awaitNote(g, i, reason)
					if s := g.Node(i).Status(); !slices.Equal(s.Rejoining, []string{"node4"}) || len(s.Proposals) > 0 {
						t.Errorf("status is %+v", s)
					}
				}
				g.Change(firstThree, nil)
				g.Check(rejoined.Wait())
				g.Audit()
			})
		})
	}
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
