package node_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/store/storetest"
)

// All members mount one group file, as from a Compose file, and one has a read-only share.
func TestAChangeWithMountedFiles(t *testing.T) {
	t.Parallel()
	if !storetest.InOwnMounts(t) {
		return
	}
	shared := filepath.Join(t.TempDir(), home.GroupFile)
	var makeWritable func()
	c := formCrew(t, 4, false, nil, func(_ testing.TB, homes []string) {
		file, err := os.ReadFile(filepath.Join(homes[0], home.GroupFile))
		noError(t, err)
		noError(t, os.WriteFile(shared, file, 0o644))
		for _, dir := range homes {
			storetest.Mount(t, shared, filepath.Join(dir, home.GroupFile), false)
		}
		share := filepath.Join(homes[2], home.ShareFile)
		makeWritable = storetest.Mount(t, share, share, true)
	})
	c.deliver("node4", "first")
	next, _ := c.propose("node1", nil)
	requireOneLine(t, c.node("node3").Approve(c.patient(), next), "share.key cannot be replaced")
	c.approve(next, "node1", "node2", "node4")
	c.until("node3 says why it does not deal", func() bool {
		return strings.Contains(fmt.Sprint(c.node("node3").Status().Proposals), "share.key cannot be replaced")
	})
	if home.HasSuccessors(c.home("node3")) {
		t.Fatal("node3 has dealt")
	}

	makeWritable()
	for _, name := range c.names() {
		c.fail(c.node(name).AwaitChange(c.patient(), next))
	}
	if g, err := home.ReadGroup(filepath.Dir(shared)); err != nil || g.ID() != next.ID() {
		t.Errorf("the mounted file is not the new epoch's: %v", err)
	}
	c.stop("node1")
	c.start("node1")
	c.deliver("node1", "second")
	c.audit(c.names()...)
}
