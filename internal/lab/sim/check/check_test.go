package check

import (
	"go/build"
	"strings"
	"testing"
)

// A run has the correct members 0 to 2, and the faulty member 3.
type run struct {
	*Checker
	epoch *Epoch
}

// seal returns a batch of one message, whose seq is its slot.
func (r run) seal(author int, slot uint64) *Batch {
	b := r.Sealed(&Text{Author: author, Messages: 1}, r.epoch, slot)
	r.Accepted(b.Text, slot)
	return b
}

func (r run) deliver(b *Batch, members ...int) {
	for _, member := range members {
		r.Delivered(member, b.Author, b.Slot, b, b.Messages)
	}
}

// overtake makes the faulty member answer a batch after the given members have sent their shares. The answer
// is delivered first.
func (r run) overtake(sharers ...int) {
	question := r.seal(0, 1)
	for _, member := range sharers {
		r.Shared(member, question)
	}
	r.deliver(r.seal(3, 1), 2)
}

func TestVerdicts(t *testing.T) {
	for _, test := range []struct {
		name string
		play func(run)
		want Promise
	}{
		{"overtaking what nobody could read", func(r run) { r.overtake(0) }, ""},
		{"one member's share counts once", func(r run) { r.overtake(0, 0) }, ""},
		{"overtaking what the coalition could read", func(r run) { r.overtake(0, 1) }, Order},
		{"overtaking what another member had shown", func(r run) { r.deliver(r.seal(0, 1), 0); r.deliver(r.seal(1, 1), 2) }, Order},
		{"two batches in a slot", func(r run) { a, b := r.seal(3, 1), r.seal(3, 1); r.deliver(a, 0); r.deliver(b, 1) }, Agreement},
		{"a text taken for garbage", func(r run) { r.Delivered(0, 3, 1, r.seal(3, 1), 0) }, Integrity},
		{"a text in another's slot", func(r run) { r.Delivered(0, 3, 1, r.seal(0, 1), 1) }, Integrity},
		{"twice", func(r run) { r.deliver(r.seal(0, 1), 0, 0) }, Integrity},
		{"a gap", func(r run) { r.deliver(r.seal(3, 2), 0) }, Integrity},
		{"all deliver", func(r run) { r.deliver(r.seal(0, 1), 0, 1, 2); r.Rested(Rest{}) }, ""},
		{"one does not deliver", func(r run) { r.deliver(r.seal(0, 1), 0, 1); r.Rested(Rest{}) }, Progress},
		{"none delivers", func(r run) { r.seal(0, 1); r.Rested(Rest{}) }, Progress},
		{"all remembered", func(r run) { r.deliver(r.seal(0, 1), 0); r.Restarted(0, 1, Seqs{1}) }, ""},
		{"a sent batch forgotten", func(r run) { r.SentOrEchoed(0, r.seal(0, 1)); r.Restarted(0, 0, Seqs{}) }, Durability},
		{"a shown batch forgotten", func(r run) { r.deliver(r.seal(0, 1), 1); r.Restarted(1, 0, Seqs{}) }, Durability},
		{"blaming the faulty", func(r run) { r.Blamed(0, 3, "bad share") }, ""},
		{"blaming the correct", func(r run) { r.Blamed(0, 1, "bad share") }, Blame},
		{"at every bound", func(r run) {
			r.Holds(0, Usage{OpenSlots: 8, PendingAcks: 24, Cached: 3, Writing: 2, Stored: 18, Queued: 5})
		}, ""},
		{"too many slots", func(r run) { r.Holds(0, Usage{OpenSlots: 9}) }, Memory},
		{"too many ACKs", func(r run) { r.Holds(0, Usage{OpenSlots: 1, PendingAcks: 4}) }, Memory},
		{"too much cached", func(r run) { r.Holds(0, Usage{Cached: 2}) }, Memory},
		{"too many records", func(r run) { r.Holds(0, Usage{Stored: 14}) }, Memory},
		{"within the window", func(r run) { r.SentOrEchoed(1, r.seal(0, 2)) }, ""},
		{"beyond the window", func(r run) { r.SentOrEchoed(1, r.seal(0, 3)) }, Memory},
	} {
		t.Run(test.name, func(t *testing.T) {
			first := &Epoch{Members: Only(4) - 1, Threshold: 3}
			c := New(first, Config{Faulty: Only(3), Window: 2, Cache: 1})
			test.play(run{c, first})
			var got Promise
			if v := c.Violation(); v != nil {
				got = v.Promise
			}
			if got != test.want {
				t.Errorf("got %v, want %q", c.Violation(), test.want)
			}
		})
	}
}

func TestImportsNothingThatItChecks(t *testing.T) {
	pkg, err := build.ImportDir(".", 0)
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range pkg.Imports {
		if strings.Contains(path, ".") {
			t.Errorf("the checker imports %s, from outside the standard library", path)
		}
	}
}
