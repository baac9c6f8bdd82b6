package proof_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"

	"github.com/bcrb-net/bcrb/internal/format/signed"
	"github.com/bcrb-net/bcrb/internal/format/topic"
	"github.com/bcrb-net/bcrb/internal/lab/notary"
	"github.com/bcrb-net/bcrb/proof"
)

var someFilters = [][]string{nil, {"a"}, {"a*"}, {"", "b"}}

// A history is a group with random members and messages. It keeps the group as it was at the end of each epoch.
type history struct {
	epochs  []*notary.Group
	ordered bool
}

func drawHistory(t *rapid.T) history {
	h := history{ordered: rapid.Bool().Draw(t, "ordered")}
	members := founders
	g := notary.New("team", members...)
	for range rapid.IntRange(1, 3).Draw(t, "epochs") {
		for range rapid.IntRange(0, 5).Draw(t, "messages") {
			topic := rapid.SampledFrom([]string{"", "a", "ab", "b"}).Draw(t, "topic")
			g.Publish(rapid.SampledFrom(members[:3]).Draw(t, "sender"), topic, fmt.Sprint("true ", len(g.Messages)))
			if m := &g.Messages[len(g.Messages)-1]; h.ordered {
				m.GroupIndex = m.Index
			}
		}
		h.epochs = append(h.epochs, g.Clone())
		members = rapid.Permutation(slices.Concat(founders, newcomers)).Draw(t, "members")[:4]
		g.Change(members...)
	}
	return h
}

// bounds returns the index before an epoch's first message, and that of its last.
func (h history) bounds(epoch int) (after, last int) {
	if epoch > 0 {
		after = len(h.epochs[epoch-1].Messages)
	}
	return after, len(h.epochs[epoch].Messages)
}

// drawPage returns what a lying source might serve. It can get any true page signed by any epoch that may vouch for
// it, and f members sign whatever it likes.
func (h history) drawPage(t *rapid.T) proof.Page {
	epoch := rapid.IntRange(0, len(h.epochs)-1).Draw(t, "epoch")
	after, last := h.bounds(epoch)
	after = rapid.IntRange(after, last).Draw(t, "after")
	last = rapid.IntRange(after, last).Draw(t, "last")
	g, filter := rapid.SampledFrom(h.epochs[epoch:]).Draw(t, "signers"), rapid.SampledFrom(someFilters).Draw(t, "filter")
	page := g.Page(after, last, filter...)
	if len(page.Messages) == 0 {
		return page
	}
	i := rapid.IntRange(0, len(page.Messages)-1).Draw(t, "message")
	switch rapid.IntRange(0, 7).Draw(t, "lie") {
	case 0:
		page.Messages = slices.Delete(page.Messages, i, i+1)
	case 1:
		page.Messages[i].Data = []byte("false")
	case 2:
		page.Messages = rapid.Permutation(page.Messages).Draw(t, "order")
	}
	if rapid.IntRange(0, 3).Draw(t, "with a faulty signer") == 0 {
		s, _ := g.Statement(after, last, filter...)
		notary.Rehash(s, page.Messages)
		members, signatures := g.Latest().Members(), map[peer.ID]signed.Signature{}
		for _, m := range members[:rapid.IntRange(1, 2).Draw(t, "names signed under")] {
			signatures[m.ID] = signed.Sign(notary.Identity(members[0].Name), s)
		}
		page.Statement = signed.Join(s.Text(), members, signatures)
	}
	return page
}

// After any lies, an honest source completes the reading. The reader must then have been shown each message on its
// topics once, in an order that the group allows.
func TestLiarsCanOnlyHoldMessagesBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h, topics := drawHistory(t), rapid.SampledFrom(someFilters).Draw(t, "topics")
		g := h.epochs[len(h.epochs)-1]
		v := must(proof.NewVerifier(proof.TrustGroup(g.Files[0]), proof.Query{After: signed.Seqs{}, Topics: topics}))
		var shown []proof.Message
		for range rapid.IntRange(0, 12).Draw(t, "pages") {
			more, _ := v.Verify(h.drawPage(t))
			shown = append(shown, more...)
		}
		var epochOf []int // by index − 1
		for epoch := range h.epochs {
			after, last := h.bounds(epoch)
			more, err := v.Verify(g.Page(after, last))
			if err != nil {
				t.Fatal(err)
			}
			shown, epochOf = append(shown, more...), append(epochOf, slices.Repeat([]int{epoch}, last-after)...)
		}

		for i, m := range shown {
			for _, earlier := range shown[:i] {
				fixed := h.ordered || earlier.Sender == m.Sender || epochOf[earlier.Index-1] != epochOf[m.Index-1]
				if fixed && earlier.Index > m.Index {
					t.Fatalf("message %d was shown before message %d", earlier.Index, m.Index)
				}
			}
		}
		slices.SortFunc(shown, func(a, b proof.Message) int { return int(a.Index) - int(b.Index) })
		want := slices.DeleteFunc(slices.Clone(g.Messages), func(m proof.Message) bool { return !topic.Filter(topics).Selects(m.Topic) })
		if !slices.EqualFunc(shown, want, func(a, b proof.Message) bool { return compact(a) == compact(b) }) || !maps.Equal(v.Cursor(), g.Seqs(len(g.Messages))) {
			t.Fatalf("shown %s up to %v, want %s", compact(shown), v.Cursor(), compact(want))
		}
	})
}
