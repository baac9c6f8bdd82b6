package node_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/gate"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
)

// publishKeyed publishes a message whose text is also its idempotency key, and checks its seq.
func publishKeyed(g *testgroup.Group, i int, key string, want uint64) {
	g.Helper()
	if seq, err := g.Node(i).PublishWith(g.Bounded(), node.Envelope{Key: key}, []byte(key)); seq != want || err != nil {
		g.Fatalf("%q got seq %d, %v; want %d", key, seq, err, want)
	}
}

// loseMessages returns a group whose node4 has stopped after accepting four messages. All members delivered
// the first. All but node4 delivered the second. No other member received the last two.
func loseMessages(t *testing.T) (g *testgroup.Group, unmute func()) {
	g = newGated(t, 4)
	publishKeyed(g, node4, "seen", 1)
	g.Check(g.Node(node4).AwaitDelivery(g.Bounded(), 1))
	for _, i := range firstThree {
		g.Gates[node4].Shut(gate.Log, g.Node(i).ID())
	}
	publishKeyed(g, node4, "unseen", 2)
	for _, i := range firstThree {
		g.Until(g.Local.Name(i)+" delivers it", func() bool { return g.Node(i).Delivered() == 2 })
	}
	unmute = muteNode4(g)
	publishKeyed(g, node4, "lost", 3)
	publishKeyed(g, node4, "lost too", 4)
	g.Stop(node4)
	g.Gates[node4].Open()
	return g, unmute
}

// checkComeback checks node4 of the group from loseMessages, once it is a member again.
func checkComeback(g *testgroup.Group) {
	g.Helper()
	for range 2 {
		n := g.Node(node4)
		publishKeyed(g, node4, "seen", 1)
		publishKeyed(g, node4, "unseen", 2)
		g.Check(n.AwaitDelivery(g.Bounded(), 2))
		if s := n.Status(); s.Published != 2 || s.Pending != 0 || !hasNote(g, node4, "messages with seq 3 to 4 before it came back") {
			g.Fatalf("status is %+v", s)
		}
		if err := n.AwaitDelivery(g.Bounded(), 3); !errors.Is(err, node.ErrMessageLost) || errors.Is(err, node.ErrLeft) {
			g.Fatalf("the wait for a lost message gave %v", err)
		}
		g.Restart(node4)
	}
	g.Deliver(node4, "takes seq 3")
	publishKeyed(g, node4, "lost", 4)
	g.Check(g.Node(node4).AwaitDelivery(g.Bounded(), 4))
}

func TestALeaverKnowsItsOwnMessagesAndKeysWhenAwayAndWhenAddedAgain(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, unmute := loseMessages(t)
		g.Change(firstThree, nil, node4)
		awaitCleanup(g, firstThree...)
		for range 2 {
			g.Start(node4)
			n := g.Node(node4)
			g.Until("it is released", func() bool { return n.Status().Released })
			if s := n.Status(); s.Delivered != 1 || s.Published != 4 || s.Pending != 2 || !hasNote(g, node4, "seq 3 to 4") {
				t.Errorf("status is %+v", s)
			}
			if delivered, lost := n.AwaitDelivery(g.Bounded(), 2), n.AwaitDelivery(g.Bounded(), 3); delivered != nil || !errors.Is(lost, node.ErrLeft) {
				t.Errorf("the delivered message gave %v, and the lost one %v", delivered, lost)
			}
			g.Stop(node4)
		}
		g.Change(firstThree, []int{node4})
		unmute()
		checkComeback(g)

		// Leave only the oldest store. The seqs of its lost messages now belong to other, delivered messages.
		g.Stop(node4)
		g.Check(os.RemoveAll(filepath.Join(g.Home(node4), home.DataDir)))
		rejoin(g, node4, "")
		g.Start(node4)
		publishKeyed(g, node4, "unseen", 2)
		publishKeyed(g, node4, "lost too", 5)
	})
}

func TestARejoinKeepsTheKeysOfAStoreThatIsWhole(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, unmute := loseMessages(t)
		// If the data folder is a link, Rejoin sets the former store aside within that folder.
		data, elsewhere := filepath.Join(g.Home(node4), home.DataDir), filepath.Join(t.TempDir(), "volume")
		g.Check(errors.Join(os.Rename(data, elsewhere), os.Symlink(elsewhere, data)))
		rejoin(g, node4, "")
		g.Start(node4)
		unmute()
		checkComeback(g)
	})
}

func TestADamagedFormerStoreDoesNotKeepAMemberOut(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		publishKeyed(g, node4, "forgotten", 1)
		g.Check(g.Node(node4).AwaitDelivery(g.Bounded(), 1))
		g.Stop(node4)
		for _, path := range matches(t, rejoin(g, node4, ""), "data/db/MANIFEST-*") {
			g.Check(os.WriteFile(path, []byte("damaged"), 0o600))
		}
		g.Start(node4)
		publishKeyed(g, node4, "forgotten", 2)
	})
}
