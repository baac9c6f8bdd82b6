package node_test

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/bcrb-net/bcrb/internal/lab/testgroup"
	"github.com/bcrb-net/bcrb/internal/lab/testhost"
	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
	"github.com/bcrb-net/bcrb/node/nodetest"
	"github.com/bcrb-net/bcrb/proof"
)

// talkAtOnce has every running member publish count messages, without waiting for their delivery.
func talkAtOnce(g *testgroup.Group, count int) {
	g.Helper()
	for round := range count {
		for _, i := range g.Members() {
			g.Send(i, fmt.Sprint(g.Local.Name(i), " in round ", round))
		}
	}
}

// readAll waits until n has delivered the index last, and returns what the query selects.
func readAll(t *testing.T, n *node.Node, last uint64, q node.Query) []node.Message {
	t.Helper()
	waitFor(t, "the history is there", func() bool { return n.Delivered() >= last && !n.Status().Copying() })
	messages, err := testgroup.Collect(n.Read(testgroup.Context(t), q))
	noError(t, err)
	return messages
}

func requireSameIndexes(t *testing.T, got, want []node.Message) {
	t.Helper()
	same := func(a, b node.Message) bool { return a.Index == b.Index && a.Sender == b.Sender && a.Seq == b.Seq }
	if len(want) == 0 || !slices.EqualFunc(got, want, same) {
		t.Fatalf("got %.30q, want %.30q, at the same indexes", textsOf(got), textsOf(want))
	}
}

func TestEveryMemberOfAnOrderedGroupReadsOneSequence(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const count = 60
		g := nodetest.NewWithOrder(t, 4, keys.TotalOrder)
		for i := range count {
			switch i {
			case count / 3:
				g.Stop(node4)
			case 2 * count / 3:
				g.Start(node4)
			}
			e := node.Envelope{Topic: fmt.Sprint("t", i%2), Key: fmt.Sprint(i)}
			_, err := g.Node(i%3).PublishWith(t.Context(), e, fmt.Append(nil, i))
			noError(t, err)
		}
		all, half := g.Await(node1, count), node.Cursor{}
		for _, m := range all[:count/2] {
			half[m.Sender] = m.Seq
		}
		odd := slices.DeleteFunc(slices.Clone(all), func(m node.Message) bool { return m.Topic != "t1" })
		for i := range 4 {
			requireSameIndexes(t, readAll(t, g.Node(i), count, node.Query{}), all)
			requireSameIndexes(t, readAll(t, g.Node(i), count, node.Query{After: half}), all[count/2:])
			requireSameIndexes(t, readAll(t, g.Node(i), count, node.Query{Topics: []string{"t1"}}), odd)
			requireNoFaults(t, g.Node(i))
		}
		g.ChangeOrder(keys.CausalOrder)
		if s := g.Node(node1).Status(); s.Order != keys.CausalOrder || s.Protocol != 2 {
			t.Errorf("after the switch, the status is %+v", s)
		}
	})
}

func TestTheOrderSwitchesBothWaysAndIsKeptOtherwise(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := testgroup.New(t, 4)
		for _, change := range []func(){
			func() { g.ChangeOrder(keys.TotalOrder, nil) },
			func() { g.Change(g.Members(), g.Add(1)) },
			func() {
				g.Deliver(node4, "so that none of its messages is lost")
				awaitCleanup(g, g.Members()...)
				g.Stop(node4)
				rejoin(g, node4, "")
				g.Start(node4)
			},
			func() { g.ChangeOrder(keys.CausalOrder, nil) },
			func() { g.Change(g.Members(), nil) },
			func() { g.Change(g.Members(), g.Add(1)) }, // this newcomer cannot see that the group was ordered
			func() { g.ChangeOrder(keys.TotalOrder, g.Add(1)) },
		} {
			talkAtOnce(g, 3)
			change()
			g.AwaitLinks()
		}
		talkAtOnce(g, 3)
		awaitCleanup(g, g.Members()...)
		g.Audit()
		for _, i := range g.Members() {
			var orders []string
			for _, e := range g.Node(i).Epochs() {
				orders = append(orders, string(e.Order))
			}
			if got := strings.Join(orders, " "); got != "causal total total total causal causal causal total" {
				t.Errorf("at %s, the epochs are: %s", g.Local.Name(i), got)
			}
		}
	})
}

func TestANewcomerCopiesTheIndexesOfAPrunedOrderedHistory(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const rounds, size = 12, 100 << 10
		g := testgroup.NewOrdered(t, 4, node.WithRetain(node.MinRetain))
		g.Deliver(node4, "node4 says no more, so all that it said gets pruned")
		for round := range rounds {
			for _, i := range firstThree {
				g.Deliver(i, fmt.Sprintf("%*d", size, round)) // a batch each, so that pruning leaves several
			}
		}
		const last = 1 + 3*rounds
		for i := range 4 {
			g.Until("the members have pruned", func() bool {
				s := g.Node(i).Status()
				return s.Delivered == last && (last+1-s.Oldest)*size <= node.MinRetain
			})
		}
		newcomers := g.Add(1)
		g.Change(g.Members(), newcomers)
		n := g.Node(newcomers[0])
		copied, kept := readAll(t, n, last, node.Query{}), readAll(t, g.Node(node1), last, node.Query{})
		both := min(len(copied), len(kept))
		if s := n.Status(); s.Unproven > 0 || s.Uncopied == 0 || both < 4 {
			t.Fatalf("it copied %d messages, of which node1 keeps %d, and its status is %+v", len(copied), len(kept), s)
		}
		requireSameIndexes(t, copied[len(copied)-both:], kept[len(kept)-both:])

		// The floor of these pages has node4's seq, although no member keeps a message of node4.
		replica := openReplica(t, t.TempDir(), proof.TrustGroup(n.Group()), n)
		awaitCopied(t, replica, last)
		got, err := testgroup.Collect(replica.Read(t.Context(), node.Query{Last: 4}))
		noError(t, err)
		requireSameIndexes(t, got, kept[len(kept)-4:])
	})
}

// requireProvenOrder verifies a source's pages. They must give the wanted messages, and prove the indexes of those
// from first to last, which are the ones in an ordered epoch.
func requireProvenOrder(t *testing.T, source node.Source, trust proof.Trust, q node.Query, want []node.Message, first, last uint64) {
	t.Helper()
	v, err := proof.NewVerifier(trust, proof.Query{After: q.After, Topics: q.Topics})
	noError(t, err)
	var got []node.Message
	for page, err := range source.Pages(testgroup.Context(t), node.PageQuery{Query: q, Trust: trust}) {
		noError(t, err)
		messages, err := v.Verify(page)
		noError(t, err)
		for _, m := range messages {
			if ordered := first <= m.Index && m.Index <= last; ordered && m.GroupIndex != m.Index || !ordered && m.GroupIndex != 0 {
				t.Errorf("the message at index %d is proven to be at %d", m.Index, m.GroupIndex)
			}
			got = append(got, node.Message{Index: m.Index, Sender: m.Sender, Seq: m.Seq, Data: m.Data})
		}
	}
	requireSameIndexes(t, got, want)
}

func TestMembersNewcomersAndReplicasProveTheIndexesOfAnOrderedEpoch(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		const first, last, total = 2, 18, 19
		g := testgroup.New(t, 4)
		trust := proof.TrustGroup(g.Node(node1).Group())
		follower := openReplica(t, t.TempDir(), trust, g.Node(node2))
		g.Deliver(node4, "causal")
		g.ChangeOrder(keys.TotalOrder, nil)
		talkAtOnce(g, 3)
		g.Await(node1, last-5)
		_, err := g.Node(node1).PublishWith(t.Context(), node.Envelope{Topic: "a"}, []byte("one"), []byte("batch"), []byte("of three"))
		noError(t, err)
		g.Await(node2, last-2)
		testgroup.Say(t, g.Node(node2), "b=then", "a=two")
		newcomers := g.Add(1)
		g.ChangeOrder(keys.CausalOrder, newcomers)
		g.Deliver(node3, "causal again")

		all, newcomer := g.Await(node1, total), g.Node(newcomers[0])
		requireSameIndexes(t, readAll(t, newcomer, total, node.Query{}), all)
		late := openReplica(t, t.TempDir(), trust, follower)
		awaitCopied(t, late, total)
		midBatch := node.Cursor{}
		for _, m := range all[:last-4] {
			midBatch[m.Sender] = m.Seq
		}
		onTopic := slices.DeleteFunc(slices.Clone(all), func(m node.Message) bool { return m.Topic != "a" })
		for _, source := range []node.Source{g.Node(node1), newcomer, follower, late} {
			requireProvenOrder(t, source, trust, node.Query{}, all, first, last)
			requireProvenOrder(t, source, trust, node.Query{After: midBatch}, all[last-4:], first, last)
			requireProvenOrder(t, source, trust, node.Query{Topics: []string{"a"}}, onTopic, first, last)
			p, err := source.Prove(t.Context(), all[last-1].Sender, all[last-1].Seq)
			noError(t, err)
			if _, err := p.Verify(trust); err != nil || p.Message.GroupIndex != last {
				t.Errorf("message %d is proven to be at %d: %v", last, p.Message.GroupIndex, err)
			}
		}
		if got := late.Epochs(); !reflect.DeepEqual(got, g.Node(node1).Epochs()) || got[1].Order != keys.TotalOrder {
			t.Errorf("the replica has the epochs %+v", got)
		}
	})
}

// The rig's upgrade scenario does the same with real releases.
func TestAMemberThatLooksTooOldHoldsUpOnlyTheFirstOrderedEpoch(t *testing.T) {
	testhost.Simulate(t, func(t *testing.T) {
		g := newGated(t, 4)
		n := g.Node(node1)
		announcement := protocol.ID("/bcrb/order/" + n.Group().FirstID().String())
		next, err := n.SuccessorWithOrder(keys.TotalOrder, nil)
		noError(t, err)
		g.Approve(next, node1)
		g.Gates[node4].RemoveStreamHandler(announcement)
		awaitNote(g, node1, "the release of node4 is too old")
		requireOneLine(t, n.Approve(t.Context(), next), "the release of node4 is too old for a total order")

		g.Stop(node4)
		g.Until("node4 announces nothing to node1", func() bool {
			listed, _ := g.Gates[node1].Peerstore().GetProtocols(g.Gates[node4].ID())
			return !slices.ContainsFunc(listed, func(id protocol.ID) bool { return strings.HasPrefix(string(id), "/bcrb/") })
		})
		requireOneLine(t, n.Approve(t.Context(), next), "the release of node4 is too old")

		g.Start(node4)
		g.Until("node1 backs the proposal again", func() bool {
			open := g.Node(node2).Status().Proposals
			return len(open) == 1 && open[0].Order == keys.TotalOrder && !hasNote(g, node1, "too old")
		})
		g.AwaitLinks()
		noError(t, g.Local.Adopt(g.Bounded(), next, g.Members(), nil))

		g.Gates[node4].RemoveStreamHandler(announcement)
		g.ChangeOrder(keys.CausalOrder, nil)
		g.ChangeOrder(keys.TotalOrder, nil)
		g.ChangeOrder(keys.CausalOrder, nil)

		// An old release could read the file of this proposal, so only the ceremony can turn it away.
		next, _ = g.Propose(node1, g.Add(1))
		g.Approve(next, firstThree...)
		serves := func(version string) bool {
			return slices.Contains(g.Gates[node1].Mux().Protocols(), protocol.ID("/bcrb/ceremony/"+version+"/"+next.ID().String()))
		}
		g.Until("the ceremony has begun", func() bool { return serves("2") })
		if serves("1") {
			t.Error("the ceremony is open to old releases")
		}
	})
}

func TestAnOrderThatCannotBeIsRefused(t *testing.T) {
	t.Parallel()
	n := nodetest.NewWithOrder(t, 1, keys.TotalOrder).Node(0)
	var add []keys.Member
	for i := range keys.MaxOrderedMembers {
		id, err := keys.NewIdentity(fmt.Sprint("new", i))
		noError(t, err)
		add = append(add, keys.Member{Name: id.Name(), ID: id.ID()})
	}
	_, err := n.Successor(add)
	requireOneLine(t, err, "at most 32 members")
	_, err = n.SuccessorWithOrder("fifo", nil)
	requireOneLine(t, err, "is not an order")
	_, full := n.Successor(add[1:])
	_, causal := n.SuccessorWithOrder(keys.CausalOrder, add)
	noError(t, errors.Join(full, causal))
}
