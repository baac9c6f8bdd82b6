package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// All members mount the same group file, as they would with Docker Compose. One member's key share is
// read-only.
func TestAChangeWithMountedFiles(t *testing.T) {
	t.Parallel()
	if !storetest.InOwnMounts(t) {
		return
	}
	shared := filepath.Join(t.TempDir(), home.GroupFile)
	g := testgroup.Deal(t, 4)
	file, err := os.ReadFile(filepath.Join(g.Home(node1), home.GroupFile))
	noError(t, err)
	noError(t, os.WriteFile(shared, file, 0o644))
	for i := range 4 {
		storetest.Mount(t, shared, filepath.Join(g.Home(i), home.GroupFile), false)
	}
	share := filepath.Join(g.Home(node3), home.ShareFile)
	makeWritable := storetest.Mount(t, share, share, true)
	g.StartAll()
	defer g.Stop(g.Members()...) // before the files are unmounted
	g.Deliver(node4, "first")
	next, _ := g.Propose(node1, nil)
	requireOneLine(t, g.Node(node3).Approve(g.Bounded(), next), "share.key cannot be replaced")
	g.Approve(next, node1, node2, node4)
	g.Until("node3 says why it does not deal", func() bool {
		return strings.Contains(fmt.Sprint(g.Node(node3).Status().Proposals), "share.key cannot be replaced")
	})
	if home.HasSuccessors(g.Home(node3)) {
		t.Fatal("node3 has dealt")
	}

	makeWritable()
	g.AwaitChange(next, g.Members()...)
	if g, err := home.ReadGroup(filepath.Dir(shared)); err != nil || g.ID() != next.ID() {
		t.Errorf("the mounted file is not the new epoch's: %v", err)
	}
	g.Restart(node1)
	g.Deliver(node1, "second")
	g.Audit()
}
