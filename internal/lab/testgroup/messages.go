package testgroup

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/bcrb-net/bcrb/keys"
	"github.com/bcrb-net/bcrb/node"
)

type messageID struct {
	sender peer.ID
	seq    uint64
}

// Publish makes member i publish a message. If the message is accepted, [Group.Audit] expects to find it.
func (g *Group) Publish(i int, text string) (uint64, error) {
	n := g.Node(i)
	seq, err := n.Publish(g.Context(), []byte(text))
	if err == nil {
		g.accepted.Store(messageID{n.ID(), seq}, text)
	}
	return seq, err
}

// Send is like Publish, but fails the test unless the message is accepted.
func (g *Group) Send(i int, text string) uint64 {
	g.Helper()
	seq, err := g.Publish(i, text)
	g.Check(err)
	return seq
}

// Deliver is like Send, and also waits until the sender has delivered the message.
func (g *Group) Deliver(i int, text string) uint64 {
	g.Helper()
	seq := g.Send(i, text)
	g.Check(g.Node(i).AwaitDelivery(g.Bounded(), seq))
	return seq
}

// Await waits until member i has delivered count messages, and returns them.
func (g *Group) Await(i, count int) (got []node.Message) {
	g.Helper()
	if count <= 0 {
		return nil
	}
	for m, err := range g.Node(i).Messages(g.Bounded(), 1) {
		if err != nil {
			g.Check(fmt.Errorf("%s delivered %d of %d messages: %w", g.Local.Name(i), len(got), count, err))
		}
		if got = append(got, m); len(got) == count {
			break
		}
	}
	return got
}

// Audit checks that all [Group.Members] hold the whole history and blame nobody. Each message must have the
// seq that its publisher was told, and must be in the same epoch at every member. If that epoch is ordered, it
// must also have the same index.
func (g *Group) Audit() {
	g.Helper()
	members, total := g.Members(), 0
	for _, i := range slices.Clone(members) { // leave out the leavers that do not know yet that they have left
		latest := g.Node(i).Group()
		members = slices.DeleteFunc(members, func(other int) bool {
			_, listed := latest.Number(g.Node(other).ID())
			return !listed && latest.Epoch() > g.Node(other).Group().Epoch()
		})
	}
	if len(members) == 0 {
		g.Fatal("no member is left to audit")
	}
	for _, i := range members {
		g.Deliver(i, "last words")
		total = max(total, int(g.Node(i).Delivered()))
	}
	epochOf, indexOf := map[messageID]uint64{}, map[messageID]uint64{}
	for _, i := range members {
		name, seqs, epochs := g.Local.Name(i), map[peer.ID]uint64{}, g.Node(i).Epochs()
		for _, m := range g.Await(i, total) {
			seqs[m.Sender]++
			id := messageID{m.Sender, seqs[m.Sender]}
			if want, _ := g.accepted.Load(id); m.Seq != id.seq || want != string(m.Data) {
				g.Fatalf("%s has %.40q as %s's seq %d, where %.40q belongs", name, m.Data, m.Name, m.Seq, want)
			}
			for len(epochs) > 1 && epochs[1].FirstIndex <= m.Index {
				epochs = epochs[1:]
			}
			if other, seen := epochOf[id]; seen && other != epochs[0].Number {
				g.Fatalf("%s has %s's seq %d in epoch %d, and another member in %d", name, m.Name, m.Seq, epochs[0].Number, other)
			}
			if other, seen := indexOf[id]; seen && other != m.Index && epochs[0].Order == keys.TotalOrder {
				g.Fatalf("%s has %s's seq %d at index %d, and another member at %d", name, m.Name, m.Seq, m.Index, other)
			}
			epochOf[id], indexOf[id] = epochs[0].Number, m.Index
		}
		for _, m := range g.Node(i).Status().Members {
			if m.Faults > 0 {
				g.Errorf("%s blames %s for: %s", name, m.Name, m.LastFault)
			}
		}
	}
	if len(epochOf) != total {
		g.Errorf("the members hold %d different messages, and each of them %d", len(epochOf), total)
	}
}

// Say publishes each message, which is written TOPIC=TEXT, and waits for its delivery.
func Say(tb testing.TB, p node.Publisher, messages ...string) {
	tb.Helper()
	for _, m := range messages {
		topic, text, _ := strings.Cut(m, "=")
		seq, err := p.PublishWith(Context(tb), node.Envelope{Topic: topic}, []byte(text))
		if err == nil {
			err = p.AwaitDelivery(Context(tb), seq)
		}
		if err != nil {
			tb.Fatal(err)
		}
	}
}

// Collect reads a sequence to its end.
func Collect(messages iter.Seq2[node.Message, error]) (all []node.Message, _ error) {
	for m, err := range messages {
		if err != nil {
			return all, err
		}
		all = append(all, m)
	}
	return all, nil
}
