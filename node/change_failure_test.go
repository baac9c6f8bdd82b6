package node_test

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/epoch/history"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// withholdHistory stops the given members from serving history until they are started again. The members must
// have gates.
func withholdHistory(g *testgroup.Group, members ...int) {
	for _, i := range members {
		g.Gates[i].RemoveStreamHandler(history.ProtocolID(g.Node(i).Group().FirstID()))
	}
}

func TestNothingIsPrunedWhileARejoinerCopies(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const count, size = 15, 100 << 10
		g := newGated(t, 4, node.WithRetain(node.MinRetain))
		g.Stop(node4)
		for i := range count {
			g.Deliver(node1, fmt.Sprintf("%*d", size, i))
		}
		withholdHistory(g, firstThree...)
		rejoin(g, node4, "")
		g.Start(node4, node.WithRetain(0))
		awaitNote(g, node1, "history is copied by node4")
		awaitNote(g, node4, "waits for node1, node2 and node3")

		// After a further change the first epoch's keys are deleted, but its history must stay.
		g.Change(g.Members(), nil)
		g.Until("only epoch 1 is kept", func() bool {
			kept := matches(t, g.Home(node1), "epochs/*")
			return len(kept) == 1 && filepath.Base(kept[0]) == "1"
		})
		g.Deliver(node1, "meanwhile")
		g.Until("node4 is named", func() bool { return g.View(node1, node4).HeldBytes > 0 })
		g.Restart(firstThree...)
		g.Until("node4 has copied", func() bool { return g.Node(node4).Status().HistoryComplete })
		if s := g.Node(node4).Status(); s.Oldest != 1 || s.Uncopied != 0 {
			t.Errorf("its history begins at %d, and it lacks %d", s.Oldest, s.Uncopied)
		}
		g.Until("node1 prunes", func() bool { return g.Node(node1).Status().Oldest > 1 })
	})
}

// replaceTwo replaces node3 and node4 with node5 and node6, and returns the first epoch's ID. The members
// still keep that epoch, because the newcomers cannot copy its one message.
func replaceTwo(t *testing.T) (g *testgroup.Group, first keys.GroupID) {
	g = newGated(t, 4)
	g.Deliver(node1, "before")
	withholdHistory(g, node2, node3, node4)
	g.Change(g.Members(), g.Add(2), node3, node4)
	return g, g.Node(node1).Group().FirstID()
}

func TestRemovedMembersCannotRetireThoseThatStay(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, first := replaceTwo(t)
		var refusals [2]atomic.Int32
		stayer := g.Node(node1).ID()
		for j, i := range []int{node3, node4} {
			g.Stop(i)
			g.Gates[i].SetStreamHandler(wire.LogProtocol(first), func(s network.Stream) {
				defer s.Close()
				_, _ = wire.ReadGreeting(bufio.NewReader(s))
				_, _ = s.Write(wire.AppendReply(nil, &wire.Refusal{Cause: wire.Pruned}))
				if s.Conn().RemotePeer() == stayer {
					refusals[j].Add(1)
				}
			})
		}
		// A node asks again only after it has dealt with the last answer.
		g.Until("both have been heard", func() bool { return refusals[0].Load() > 2 && refusals[1].Load() > 2 || g.Node(node1).Err() != nil })
		g.Check(g.Node(node1).Err())
		g.Deliver(node1, "after")
	})
}

func TestOperatorEndsACopyingThatWaitsForScrappedMembers(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, _ := replaceTwo(t)
		g.Stop(node3, node4)
		awaitNote(g, node5, "bcrb-node copy --without node2 --without node3 --without node4")
		awaitNote(g, node5, "leaves 1 member to copy from, and 2 must agree, so this node would give up 1 message for good")
		requireOneLine(t, g.Node(node5).CopyWithout(t.Context(), "node3", "node6"), "node1, node2, node3 and node4")
		requireOneLine(t, g.Node(node5).CopyWithout(t.Context()), "name the members")
		g.Check(g.Node(node1).CopyWithout(t.Context(), "node3"))
		g.Check(g.Node(node5).CopyWithout(t.Context(), g.Node(node5).Status().CopyWaitingFor...))
		awaitNote(g, node5, "lacks the first 1 message")
		if s := g.Node(node5).Status(); !s.HistoryComplete || s.Uncopied != 1 || len(s.CopyWaitingFor) > 0 {
			t.Errorf("its status is %+v", s)
		}
		for _, err := range g.Node(node5).Messages(g.Bounded(), 1) {
			requireOneLine(t, err, "never copied")
		}
		awaitNote(g, node1, "history is copied by node6;")
	})
}

func TestNameThatHasPassedOnIsToldApart(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := stalledCopy(t)
		namesake := g.Add(1)
		g.Check(os.Remove(filepath.Join(g.Home(node3), home.IdentityFile)))
		_, err := node.Init(g.Home(node3), "node2")
		g.Check(err)
		g.Change(g.Members(), namesake, node2)
		awaitNote(g, node1, fmt.Sprintf("node2 and the former node2 (%s)", g.Node(node2).ID()))
	})
}

// dealtWithoutNode5 proposes to add node5, which is not running. It waits until the four members have dealt
// in the proposal's ceremony, and then stops node4 and calls Rejoin on its home.
func dealtWithoutNode5(t *testing.T) (g *testgroup.Group, next *keys.Group, join node.Option) {
	g = testgroup.New(t, 4)
	next, join = g.Propose(node1, g.Add(1))
	g.Approve(next, firstThree...)
	_, err := g.Node(node4).Proposal(g.Bounded(), next.Fingerprint()) // the proposal may not have reached node4 yet
	g.Check(err)
	for _, i := range firstThree {
		g.Until(g.Local.Name(i)+" lacks only node5's deal", func() bool {
			open := g.Node(i).Status().Proposals
			return len(open) == 1 && len(open[0].WaitingFor) == 1 && strings.Contains(open[0].WaitingFor[0].Reason, "(")
		})
	}
	g.Stop(node4)
	rejoin(g, node4, "")
	return g, next, join
}

func TestRejoinDuringACeremonyLetsTheProposalThrough(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, next, join := dealtWithoutNode5(t)
		rejoined := g.Begin(g.Bounded(), node4)
		g.Until("node4 has dealt anew", func() bool { return rejoined.Progress().Deals == 4 })
		awaitNote(g, node1, "complete that proposal")
		g.Start(node5, join)
		g.Check(rejoined.Wait())
		g.AwaitChange(next, node1)
		g.Audit()
	})
}

func TestRejoinAfterOthersHaveSignedEndsInTheRenewal(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g, _, join := dealtWithoutNode5(t)
		joined := g.Begin(g.Bounded(), node5, join)
		for _, i := range firstThree {
			g.Until(g.Local.Name(i)+" has signed", func() bool {
				saved, _ := os.ReadFile(matches(t, g.Home(i), "successor-*")[0])
				return !dkg.IsUnsigned(saved)
			})
		}
		g.Start(node4)
		if err := joined.Wait(); !errors.Is(err, node.ErrProposalLost) {
			t.Errorf("node5 got %v", err)
		}
		g.Audit()
	})
}

func TestEmptyHomeIsToldToRejoin(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		first := filepath.Join(t.TempDir(), "first.toml")
		g.Check(os.WriteFile(first, g.Node(node1).Group().Marshal(), 0o600))
		second := g.Change(g.Members(), nil)
		g.Change(g.Members(), nil)
		awaitCleanup(g, g.Members()...)
		g.Stop(node4)
		listen := node.WithListenAddrs(testhost.Addr(t)) // the loop below deletes config.toml too
		for _, file := range []string{first, g.Local.File(second)} {
			for _, path := range matches(t, g.Home(node4), "*") {
				if filepath.Base(path) != home.IdentityFile {
					g.Check(os.RemoveAll(path))
				}
			}
			requireOneLine(t, g.Open(g.Bounded(), node4, node.WithJoin(file), listen), "node.Rejoin")
		}
		rejoin(g, node4, filepath.Join(g.Home(node1), home.GroupFile))
		g.Start(node4, node.WithJoin(first), listen)
		g.Audit()
	})
}

func TestReturningMemberIsToldWhereItsOldDataIs(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 2)
		g.Change(g.Members(), nil, node2)
		if _, err := g.Node(node1).Successor([]keys.Member{{Name: "other", ID: g.Node(node2).ID()}}); err == nil {
			t.Error("it could come back under another name")
		}
		g.Stop(node2)
		next, join := g.Propose(node1, []int{node2})
		g.Approve(next, node1)
		var told []string
		g.Start(node2, join, node.WithJoinProgress(func(p node.JoinProgress) { told = append(told, p.String()) }))
		if !strings.Contains(told[0], "set-aside-1") || strings.Contains(told[1], "set-aside-1") {
			t.Errorf("it was told %q", told)
		}
	})
}

// A newcomer loses power between creating its store and writing its start marker. It is then removed, and
// added again.
func TestStoreLeftFromAnEarlierJoinIsRefused(t *testing.T) {
	t.Parallel()
	g := testgroup.New(t, 4)
	newcomer := g.Add(1)
	g.Change(firstThree, newcomer)
	g.Stop(node5)
	for _, unwritten := range []string{home.StartedFile, home.ShareFile, home.CertificateFile} {
		g.Check(os.Remove(filepath.Join(g.Home(node5), unwritten)))
	}
	all := g.Members()
	g.AwaitChange(g.Node(node1).Group(), node4)
	g.Change(all, nil, node5)

	next, join := g.Propose(node1, newcomer)
	g.Approve(next, all...)
	requireOneLine(t, g.Open(g.Bounded(), node5, join), "move that folder away")
	g.Check(os.Rename(filepath.Join(g.Home(node5), home.DataDir), filepath.Join(t.TempDir(), "left over")))
	g.Start(node5, join)
	g.Deliver(node5, "hello")
}

func TestMemberThatWasAwayLearnsThatItHasLeft(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		g.Stop(node4)
		next := g.Change(firstThree, nil, node4)
		awaitCleanup(g, firstThree...)
		g.Start(node4)
		g.Until("it is released", func() bool { return g.Node(node4).Status().Released })

		// After a restart, node4 knows by itself that it has left.
		g.Stop(firstThree...)
		g.Restart(node4)
		g.Approve(next, node4)
		g.AwaitChange(next, node4)
		if err := g.Node(node4).AwaitChange(g.Bounded(), g.Node(node4).Group().Renewal()); !errors.Is(err, node.ErrProposalLost) {
			t.Errorf("waiting for another proposal gave %v", err)
		}
	})
}
