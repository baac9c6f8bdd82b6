package node_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
)

// A newcomer loses power between making its store and noting that, and is removed.
func TestStoreLeftFromAnEarlierJoinIsRefused(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	erin := c.newcomers("erin")
	c.change(firstThree, erin)
	c.stop("erin")
	for _, unwritten := range []string{home.StartedFile, home.ShareFile, home.CertificateFile} {
		c.check(os.Remove(filepath.Join(c.home("erin"), unwritten)))
	}
	all := c.names()
	c.fail(c.node("node4").AwaitChange(c.patient(), c.node("node1").Group()))
	c.change(all, nil, "erin")

	next, join := c.propose("node1", erin)
	c.approve(next, all...)
	requireOneLine(t, c.open(c.patient(), "erin", join), "move that folder away")
	c.check(os.Rename(filepath.Join(c.home("erin"), home.DataDir), filepath.Join(c.dir, "left over")))
	c.start("erin", join)
	c.deliver("erin", "hello")
}
