package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/proof"
)

// requireProof has n prove a message, and checks the proof's file as an outsider would.
func requireProof(t *testing.T, n *node.Node, trust proof.Trust, sender peer.ID, seq uint64, text string) proof.Result {
	t.Helper()
	made, err := n.Prove(testgroup.Context(t), sender, seq)
	noError(t, err)
	p, err := proof.Parse(made.Marshal())
	noError(t, err)
	result, err := p.Verify(trust)
	noError(t, err)
	if m := p.Message; m.Sender != sender || m.Seq != seq || string(m.Data) != text {
		t.Fatalf("the proof is of seq %d of %s: %.40q", m.Seq, m.Name, m.Data)
	}
	return result
}

// verified reads pages to their end, or until count messages have been shown.
func verified(t *testing.T, n *node.Node, trust proof.Trust, q node.Query, count int) (texts []string) {
	t.Helper()
	v, err := proof.NewVerifier(trust, proof.Query{After: q.After, BelieveStart: true, Topics: q.Topics})
	noError(t, err)
	for page, err := range n.Pages(testgroup.Context(t), node.PageQuery{Query: q, Filtered: true}) {
		noError(t, err)
		messages, err := v.Verify(page)
		noError(t, err)
		for _, m := range messages {
			texts = append(texts, string(m.Data))
		}
		if q.Follow && len(texts) >= count {
			break
		}
	}
	if len(v.Chain()) == 0 {
		t.Fatal("no page has come")
	}
	return texts
}

func TestAFoundersMessageIsProvenAfterEveryFounderIsReplaced(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		trust, founder := proof.TrustGroup(g.Node(node1).Group()), g.Node(node1).ID()
		g.Deliver(node1, "founded")
		members := g.Members()
		for range 2 { // the second newcomers can get the first succession only by copying it
			leavers := members
			members = g.Add(4)
			g.Change(leavers, members, leavers...)
			for _, i := range leavers {
				g.Until("a leaver is released", func() bool { return g.Node(i).Status().Released })
				if _, err := g.Node(i).Prove(g.Bounded(), founder, 1); !errors.Is(err, node.ErrLeft) {
					t.Fatalf("a former member proves: %v", err)
				}
				g.Stop(i)
			}
			g.Deliver(members[0], "later")
		}
		g.Stop(members...)
		g.Start(members[1])
		n := g.Start(members[2])
		if result := requireProof(t, n, trust, founder, 1, "founded"); result.Epoch.Number() != 2 || len(result.Chain) != 3 {
			t.Errorf("epoch %d vouches, by a chain of %d", result.Epoch.Number(), len(result.Chain))
		}
	})
}

func TestPagesFollowTheQuery(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		n, trust := g.Node(node1), proof.TrustGroup(g.Node(node1).Group())
		if got := verified(t, n, trust, node.Query{}, 0); len(got) > 0 {
			t.Errorf("an empty history has %q", got)
		}
		testgroup.Say(t, g.Node(node2), "a=1", "b=2")
		g.Await(node1, 2)
		_, err := n.PublishWith(g.Bounded(), node.Envelope{Topic: "a"}, []byte("3"), []byte("4"), []byte("5"))
		noError(t, err)
		g.Await(node1, 5)
		g.Change(g.Members(), nil)
		testgroup.Say(t, n, "b=6", "a/x=7")
		for want, q := range map[string]node.Query{
			"1 2 3 4 5 6 7": {},
			"4 5 6 7":       {From: 4},
			"5 7":           {Last: 2, Topics: []string{"a*", "a"}},
			"2 6":           {Topics: []string{"b"}},
			"2 5 6 7":       {After: node.Cursor{g.Node(node2).ID(): 1, n.ID(): 2}},
		} {
			if got := strings.Join(verified(t, n, trust, q, 0), " "); got != want {
				t.Errorf("%+v gives %q, and not %q", q, got, want)
			}
		}
		_, err = node.StartOf(g.Bounded(), n, node.Query{From: 9})
		requireOneLine(t, err, "index 9 is past the end")

		followed := make(chan []string)
		for _, from := range []uint64{7, 8} {
			go func() {
				var texts []string
				defer func() { followed <- texts }()
				texts = verified(t, n, trust, node.Query{From: from, Follow: true}, int(11-from))
			}()
		}
		testgroup.Say(t, n, "=8", "=9")
		g.Change(g.Members(), nil, node4)
		testgroup.Say(t, n, "=10")
		got := []string{strings.Join(<-followed, " "), strings.Join(<-followed, " ")}
		if slices.Sort(got); !slices.Equal(got, []string{"7 8 9 10", "8 9 10"}) {
			t.Errorf("the followers got %q", got)
		}
	})
}

func TestALongHistoryComesInBoundedPages(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		var want []string
		for i := range 16 {
			size := 300 << 10
			if i == 7 {
				size = node.MaxMessageSize
			}
			want = append(want, strings.Repeat(string(rune('a'+i)), size))
			g.Send(i%3, want[i])
			g.Await(node4, i+1)
		}
		n, pages := g.Node(node4), 0
		for page, err := range n.Pages(g.Bounded(), node.PageQuery{}) {
			noError(t, err)
			if pages++; len(page.Messages) > 3 {
				t.Errorf("a page has %d large messages", len(page.Messages))
			}
		}
		for _, follow := range []bool{false, true} {
			if got := verified(t, n, proof.TrustGroup(n.Group()), node.Query{Follow: follow}, len(want)); !slices.Equal(got, want) {
				t.Errorf("%d pages gave %d messages, or other ones", pages, len(got))
			}
		}
	})
}

func TestProveSaysWhyItCannot(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.Deal(t, 4)
		for _, i := range firstThree[:2] {
			g.Start(i, node.WithRetain(node.MinRetain))
		}
		g.Start(node3)
		g.Start(node4)
		g.AwaitLinks()
		n, trust := g.Node(node1), proof.TrustGroup(g.Node(node1).Group())
		fails := func(sender peer.ID, seq uint64, kind error, phrase string) {
			t.Helper()
			_, err := n.Prove(g.Bounded(), sender, seq)
			if requireOneLine(t, err, phrase); !errors.Is(err, kind) {
				t.Errorf("%v is not %v", err, kind)
			}
			if errors.Is(err, node.ErrPruned) && !errors.Is(kind, node.ErrPruned) {
				t.Errorf("a later try may succeed, but: %v", err)
			}
		}
		testgroup.Say(t, n, "old=first")
		fails(n.ID(), 0, node.ErrNotDelivered, "from 1")
		fails(n.ID(), 2, node.ErrNotDelivered, "node1 go up to seq 1")
		fails("stranger", 1, node.ErrNotDelivered, "never been a member")

		for range 6 {
			g.Deliver(node1, strings.Repeat("x", 300<<10))
		}
		pruned := func(i int) {
			g.Until("a member prunes", func() bool { return g.Node(i).Status().Oldest > 1 })
		}
		pruned(node1)
		pruned(node2)
		requireProof(t, n, trust, n.ID(), 1, "first") // two others keep it

		g.Stop(node4)
		fails(n.ID(), 1, node.ErrTooFewSigners, "(node1 and node2: no longer kept there; node4: offline)")
		g.Start(node4, node.WithRetain(node.MinRetain))
		pruned(node4)
		fails(n.ID(), 1, node.ErrPruned, "pruned at too many members")

		g.Stop(node2, node3, node4)
		fails(n.ID(), 7, node.ErrTooFewSigners, "it takes 2 of epoch 0, and 1 did (node2, node3 and node4: offline)")
		ctx, cancel := context.WithTimeout(g.Bounded(), time.Second)
		defer cancel()
		if _, err := n.Prove(ctx, n.ID(), 7); !errors.Is(err, node.ErrTooFewSigners) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a short timeout hides the cause: %v", err)
		}
	})
}

func TestAFollowerOfPagesGetsErrLeftOnlyOnceItsMemberIsReleased(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		leaver, ctx, released := g.Node(node4), g.Bounded(), make(chan bool, 1)
		go func() {
			for _, err := range leaver.Pages(ctx, node.PageQuery{Query: node.Query{Follow: true}}) {
				if err != nil {
					released <- errors.Is(err, node.ErrLeft) && leaver.Status().Released
				}
			}
		}()
		g.Deliver(node1, "for the newcomer to copy")
		g.Change(g.Members(), g.Add(1), node4)
		if !<-released {
			t.Error("the pages have ended too soon, or for another reason")
		}
	})
}

func TestAMemberSaysWhereItsChainStarts(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		g.Deliver(node1, "first")
		next := g.Change(g.Members(), nil, node2, node3, node4)
		awaitCleanup(g, node1)
		g.Stop(node1, node2, node3, node4)
		noError(t, os.Remove(chainFiles(g, node1)[0]))
		n := g.Start(node1)
		awaitNote(g, node1, "too few members of epoch 0 have signed its succession")
		awaitNote(g, node1, next.Fingerprint())
		requireProof(t, n, proof.TrustGroup(next), n.ID(), 1, "first")
	})
}

func chainFiles(g *testgroup.Group, i int) []string {
	files, err := filepath.Glob(filepath.Join(g.Home(i), "chain", "*.json"))
	g.Check(err)
	return files
}

func TestADamagedOrLostChainIsCopiedAgain(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		trust, sender := proof.TrustGroup(g.Node(node1).Group()), g.Node(node1).ID()
		g.Deliver(node1, "first")
		for range 2 {
			g.Change(g.Members(), nil)
		}
		awaitCleanup(g, g.Members()...)
		g.Stop(node2)
		files := chainFiles(g, node2)
		file, err := os.ReadFile(files[1])
		noError(t, err)
		at := bytes.LastIndex(file, []byte(`":"`)) + 10 // within a signature
		file[at] = "AB"[min(1, bytes.Count(file[at:at+1], []byte("A")))]
		noError(t, errors.Join(os.Remove(files[0]), os.WriteFile(files[1], file, 0o600)))
		n := g.Start(node2)
		g.Until("the chain is copied", func() bool {
			p, err := n.Prove(g.Bounded(), sender, 1)
			noError(t, err)
			noError(t, p.Chain.CheckLinks())
			return len(p.Chain) == 3
		})
		requireProof(t, n, trust, sender, 1, "first")

		g.Stop(node2)
		rejoin(g, node2, "")
		n = g.Start(node2)
		requireProof(t, n, trust, sender, 1, "first")
	})
}

// An earlier release kept no chain, and deleted the group files of all epochs but the last two.
func TestAfterAnUpgradeTheChainStartsAtTheOldestWholeEpoch(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		first, sender := g.Node(node1).Group(), g.Node(node1).ID()
		g.Deliver(node1, "first")
		second := g.Change(g.Members(), nil)
		g.Change(g.Members(), nil)
		all := g.Members()
		awaitCleanup(g, all...)
		g.Stop(all...)
		for _, i := range all {
			noError(t, os.RemoveAll(filepath.Join(g.Home(i), "chain")))
		}
		g.StartAll()
		g.Until("the members have signed again", func() bool {
			p, err := g.Node(node1).Prove(g.Bounded(), sender, 1)
			return err == nil && len(p.Chain) == 2
		})

		// What can never be signed holds up no later change.
		newcomer := g.Add(1)
		g.Change(all, newcomer, node1)
		g.Until("the leaver is released", func() bool { return g.Node(node1).Status().Released })
		n := g.Node(newcomer[0])
		requireProof(t, n, proof.TrustGroup(second), sender, 1, "first")
		p, err := n.Prove(g.Bounded(), sender, 1)
		noError(t, err)
		_, err = p.Verify(proof.TrustGroup(first))
		requireOneLine(t, err, fmt.Sprint("at epoch 1; if someone you trust confirms its fingerprint, ", second.Fingerprint()))
	})
}
