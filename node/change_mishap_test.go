package node_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/bcrb-net/bcrb/internal/dkg"
	"github.com/bcrb-net/bcrb/internal/epoch/history"
	"github.com/bcrb-net/bcrb/internal/format/wire"
	"github.com/bcrb-net/bcrb/internal/home"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

// withholdHistory lasts until those members of a gated crew are started again.
func (c *crew) withholdHistory(names ...string) {
	for _, name := range names {
		c.gates[name].RemoveStreamHandler(history.ProtocolID(c.node(name).Group().FirstID()))
	}
}

func (c *crew) restart(names ...string) {
	c.Helper()
	for _, name := range names {
		c.stop(name)
		c.start(name)
	}
}

func (c *crew) member(at, name string) node.MemberStatus {
	members := c.node(at).Status().Members
	return members[slices.IndexFunc(members, func(m node.MemberStatus) bool { return m.Name == name })]
}

// watchJoining is begin, and also returns the latest progress.
func (c *crew) watchJoining(ctx context.Context, name string, opts ...node.Option) (progress func() node.JoinProgress, result <-chan error) {
	var last atomic.Pointer[node.JoinProgress]
	last.Store(new(node.JoinProgress))
	opened := make(chan error, 1)
	var opening sync.WaitGroup
	opening.Go(func() {
		opened <- c.open(ctx, name, append(opts, node.WithJoinProgress(func(p node.JoinProgress) { last.Store(&p) }))...)
	})
	c.Cleanup(opening.Wait)
	return func() node.JoinProgress { return *last.Load() }, opened
}

func TestNothingIsPrunedWhileARejoinerCopies(t *testing.T) {
	t.Parallel()
	const count, size = 15, 100 << 10
	c := newGatedCrew(t, 4, node.WithRetain(node.MinRetain))
	c.stop("node4")
	for i := range count {
		c.deliver("node1", fmt.Sprintf("%*d", size, i))
	}
	c.withholdHistory(firstThree...)
	c.rejoin("node4", "")
	c.start("node4", node.WithRetain(0))
	c.awaitNote("node1", "history is copied by node4")
	c.awaitNote("node4", "waits for node1, node2 and node3")

	// A further change lets the first epoch go, but not its history.
	c.change(c.names(), nil)
	c.until("only epoch 1 is kept", func() bool {
		kept := matches(t, c.home("node1"), "epochs/*")
		return len(kept) == 1 && filepath.Base(kept[0]) == "1"
	})
	c.deliver("node1", "meanwhile")
	c.until("node4 is named", func() bool { return c.member("node1", "node4").HeldBytes > 0 })
	c.restart(firstThree...)
	c.until("node4 has copied", func() bool { return c.node("node4").Status().HistoryComplete })
	if s := c.node("node4").Status(); s.Oldest != 1 || s.Uncopied != 0 {
		t.Errorf("its history begins at %d, and it lacks %d", s.Oldest, s.Uncopied)
	}
	c.until("node1 prunes", func() bool { return c.node("node1").Status().Oldest > 1 })
}

// replaceTwo leaves the first epoch kept, as erin and fred cannot copy its one message.
func replaceTwo(t *testing.T) (c *crew, first keys.GroupID) {
	t.Parallel()
	c = newGatedCrew(t, 4)
	c.deliver("node1", "before")
	c.withholdHistory("node2", "node3", "node4")
	c.change(c.names(), c.newcomers("erin", "fred"), "node3", "node4")
	return c, c.node("node1").Group().FirstID()
}

func TestRemovedMembersCannotRetireThoseThatStay(t *testing.T) {
	c, first := replaceTwo(t)
	var refusals [2]atomic.Int32
	stayer := c.node("node1").ID()
	for i, name := range []string{"node3", "node4"} {
		c.stop(name)
		c.gates[name].SetStreamHandler(wire.LogProtocol(first), func(s network.Stream) {
			defer s.Close()
			_, _ = wire.ReadGreeting(bufio.NewReader(s))
			_, _ = s.Write(wire.AppendReply(nil, &wire.Refusal{Cause: wire.Pruned}))
			if s.Conn().RemotePeer() == stayer {
				refusals[i].Add(1)
			}
		})
	}
	// A node asks again only after it has dealt with the last answer.
	c.until("both have been heard", func() bool { return refusals[0].Load() > 2 && refusals[1].Load() > 2 || c.node("node1").Err() != nil })
	c.check(c.node("node1").Err())
	c.deliver("node1", "after")
}

func TestOperatorEndsACopyingThatWaitsForScrappedMembers(t *testing.T) {
	c, _ := replaceTwo(t)
	c.stop("node3", "node4")
	c.awaitNote("erin", "bcrb-node copy --without node2 --without node3 --without node4")
	c.awaitNote("erin", "leaves 1 member to copy from, and 2 must agree, so this node would give up 1 message for good")
	requireOneLine(t, c.node("erin").CopyWithout(t.Context(), "node3", "fred"), "node1, node2, node3 and node4")
	requireOneLine(t, c.node("erin").CopyWithout(t.Context()), "name the members")
	c.check(c.node("node1").CopyWithout(t.Context(), "node3"))
	c.check(c.node("erin").CopyWithout(t.Context(), c.node("erin").Status().CopyWaitingFor...))
	c.awaitNote("erin", "lacks the first 1 message")
	if s := c.node("erin").Status(); !s.HistoryComplete || s.Uncopied != 1 || len(s.CopyWaitingFor) > 0 {
		t.Errorf("its status is %+v", s)
	}
	for _, err := range c.node("erin").Messages(c.patient(), 1) {
		requireOneLine(t, err, "never copied")
	}
	c.awaitNote("node1", "history is copied by fred;")
}

func TestNameThatHasPassedOnIsToldApart(t *testing.T) {
	t.Parallel()
	c, _ := stalledCopy(t)
	former := c.node("erin").ID()
	m, err := node.Init(c.home("erin2"), "erin")
	c.check(err)
	next, join := c.propose("node1", []keys.Member{m}, "erin")
	c.approve(next, "node1", "erin")
	c.start("erin2", join)
	c.awaitNote("node1", fmt.Sprintf("erin and the former erin (%s)", former))
}

// dealtWithoutErin has all four deal in the ceremony of a proposal, and then marks node4.
func dealtWithoutErin(t *testing.T) (c *crew, next *keys.Group, join node.Option) {
	t.Parallel()
	c = newCrew(t, 4)
	next, join = c.propose("node1", c.newcomers("erin"))
	c.approve(next, firstThree...)
	for _, name := range firstThree {
		c.until(name+" lacks only erin's deal", func() bool {
			open := c.node(name).Status().Proposals
			return len(open) == 1 && len(open[0].WaitingFor) == 1 && strings.Contains(open[0].WaitingFor[0].Reason, "(")
		})
	}
	c.stop("node4")
	c.rejoin("node4", "")
	return c, next, join
}

func TestRejoinDuringACeremonyLetsTheProposalThrough(t *testing.T) {
	c, next, join := dealtWithoutErin(t)
	progress, rejoined := c.watchJoining(c.patient(), "node4")
	c.until("node4 has dealt anew", func() bool { return progress().Deals == 4 })
	c.awaitNote("node1", "complete that proposal")
	c.start("erin", join)
	c.fail(<-rejoined)
	c.fail(c.node("node1").AwaitChange(c.patient(), next))
	c.audit(c.names()...)
}

func TestRejoinAfterOthersHaveSignedEndsInTheRenewal(t *testing.T) {
	c, _, join := dealtWithoutErin(t)
	_, joined := c.watchJoining(c.patient(), "erin", join)
	for _, name := range firstThree {
		c.until(name+" has signed", func() bool {
			saved, _ := os.ReadFile(matches(t, c.home(name), "successor-*")[0])
			return !dkg.IsUnsigned(saved)
		})
	}
	c.start("node4")
	if err := <-joined; !errors.Is(err, node.ErrProposalLost) {
		t.Errorf("erin got %v", err)
	}
	c.audit(c.names()...)
}

func TestEmptyHomeIsToldToRejoin(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 4)
	first := filepath.Join(c.dir, "first.toml")
	c.check(os.WriteFile(first, c.node("node1").Group().Marshal(), 0o600))
	second := c.change(c.names(), nil)
	c.change(c.names(), nil)
	c.settled(c.names()...)
	c.stop("node4")
	for _, file := range []string{first, filepath.Join(c.dir, second.Fingerprint()+".toml")} {
		for _, path := range matches(t, c.home("node4"), "*") {
			if filepath.Base(path) != home.IdentityFile {
				c.check(os.RemoveAll(path))
			}
		}
		requireOneLine(t, c.open(c.patient(), "node4", node.WithJoin(file)), "node.Rejoin")
	}
	c.rejoin("node4", filepath.Join(c.home("node1"), home.GroupFile))
	c.start("node4", node.WithJoin(first))
	c.audit(c.names()...)
}

func TestReturningMemberIsToldWhereItsOldDataIs(t *testing.T) {
	t.Parallel()
	c := newCrew(t, 2)
	former := keys.Member{Name: "node2", ID: c.node("node2").ID()}
	c.change(c.names(), nil, "node2")
	c.stop("node2")
	next, join := c.propose("node1", []keys.Member{former})
	c.approve(next, "node1")
	var told []string
	c.start("node2", join, node.WithJoinProgress(func(p node.JoinProgress) { told = append(told, p.String()) }))
	if !strings.Contains(told[0], "set-aside-1") || strings.Contains(told[1], "set-aside-1") {
		t.Errorf("it was told %q", told)
	}
}
