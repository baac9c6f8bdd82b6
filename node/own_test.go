package node_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// keyed publishes a message that is its own key.
func (c *crew) keyed(name, key string, want uint64) {
	c.Helper()
	if seq, err := c.node(name).PublishWith(c.patient(), node.Envelope{Key: key}, []byte(key)); seq != want || err != nil {
		c.Fatalf("%q got seq %d, %v; want %d", key, seq, err, want)
	}
}

func (c *crew) hasNote(name, part string) bool {
	return slices.ContainsFunc(c.node(name).Status().Notes, func(note string) bool { return strings.Contains(note, part) })
}

// newCrewWithLostMessages returns a crew whose node4 has stopped with four messages accepted.
// It delivered the first. The others alone delivered the second, and never heard the last two.
func newCrewWithLostMessages(t *testing.T) (*crew, keys.Member) {
	c := newGatedCrew(t, 4)
	member := keys.Member{Name: "node4", ID: c.node("node4").ID()}
	c.keyed("node4", "seen", 1)
	c.fail(c.node("node4").AwaitDelivery(c.patient(), 1))
	for _, name := range firstThree {
		c.gates["node4"].Shut(gate.Log, c.node(name).ID())
	}
	c.keyed("node4", "unseen", 2)
	for _, name := range firstThree {
		c.until(name+" delivers it", func() bool { return c.node(name).Delivered() == 2 })
		c.gates[name].Shut(gate.Log, member.ID)
	}
	c.keyed("node4", "lost", 3)
	c.keyed("node4", "lost too", 4)
	c.stop("node4")
	c.gates["node4"].Open()
	return c, member
}

// checkComeback is for node4 of that crew, once it is a member again.
func (c *crew) checkComeback() {
	c.Helper()
	for _, name := range firstThree {
		c.gates[name].Open()
	}
	for range 2 {
		n := c.node("node4")
		c.keyed("node4", "seen", 1)
		c.keyed("node4", "unseen", 2)
		c.fail(n.AwaitDelivery(c.patient(), 2))
		if s := n.Status(); s.Published != 2 || s.Pending != 0 || !c.hasNote("node4", "messages with seq 3 to 4 before it came back") {
			c.Fatalf("status is %+v", s)
		}
		if err := n.AwaitDelivery(c.patient(), 3); !errors.Is(err, node.ErrMessageLost) || errors.Is(err, node.ErrLeft) {
			c.Fatalf("the wait for a lost message gave %v", err)
		}
		c.stop("node4")
		c.start("node4")
	}
	c.deliver("node4", "takes seq 3")
	c.keyed("node4", "lost", 4)
	c.fail(c.node("node4").AwaitDelivery(c.patient(), 4))
}

func TestALeaverKnowsItsOwnMessagesAndKeysWhenAwayAndWhenAddedAgain(t *testing.T) {
	t.Parallel()
	c, member := newCrewWithLostMessages(t)
	c.change(firstThree, nil, "node4")
	c.settled(firstThree...)
	for range 2 {
		c.start("node4")
		n := c.node("node4")
		c.until("it is released", func() bool { return n.Status().Released })
		if s := n.Status(); s.Delivered != 1 || s.Published != 4 || s.Pending != 2 || !c.hasNote("node4", "seq 3 to 4") {
			t.Errorf("status is %+v", s)
		}
		if delivered, lost := n.AwaitDelivery(c.patient(), 2), n.AwaitDelivery(c.patient(), 3); delivered != nil || !errors.Is(lost, node.ErrLeft) {
			t.Errorf("the delivered message gave %v, and the lost one %v", delivered, lost)
		}
		c.stop("node4")
	}
	c.change(firstThree, []keys.Member{member})
	c.checkComeback()

	// Only the oldest store is left, whose lost keys have seqs that now count, for other messages.
	c.stop("node4")
	c.check(os.RemoveAll(filepath.Join(c.home("node4"), home.DataDir)))
	c.rejoin("node4", "")
	c.start("node4")
	c.keyed("node4", "unseen", 2)
	c.keyed("node4", "lost too", 5)
}

func TestARejoinKeepsTheKeysOfAStoreThatIsWhole(t *testing.T) {
	t.Parallel()
	c, _ := newCrewWithLostMessages(t)
	// With a link, the former store is set aside within the data folder.
	data, elsewhere := filepath.Join(c.home("node4"), home.DataDir), filepath.Join(t.TempDir(), "volume")
	c.check(errors.Join(os.Rename(data, elsewhere), os.Symlink(elsewhere, data)))
	c.rejoin("node4", "")
	c.start("node4")
	c.checkComeback()
}

func TestADamagedFormerStoreDoesNotKeepAMemberOut(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	c.keyed("node4", "forgotten", 1)
	c.fail(c.node("node4").AwaitDelivery(c.patient(), 1))
	c.stop("node4")
	for _, path := range matches(t, c.rejoin("node4", ""), "data/db/MANIFEST-*") {
		c.check(os.WriteFile(path, []byte("damaged"), 0o600))
	}
	c.start("node4")
	c.keyed("node4", "forgotten", 2)
}
