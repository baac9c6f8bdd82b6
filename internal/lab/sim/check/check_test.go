package check

import (
	"errors"
	"go/build"
	"strings"
	"testing"
)

// Members 0 to 2 are correct, and 3 is faulty.
func newChecker() *Checker {
	return New(Config{Faulty: []bool{false, false, false, true}, Threshold: 3, Window: 2, Cache: 1})
}

func TestVerdicts(t *testing.T) {
	first, second, faulty := Place{0, 1}, Place{0, 2}, Place{3, 1}
	// answerAfter has the faulty member overtake a batch once so many shares are out.
	answerAfter := func(sharers ...int) func(*Checker) {
		return func(c *Checker) {
			b := c.Sealed(first, "question")
			for _, member := range sharers {
				c.Shared(member, b)
			}
			c.Sealed(faulty, "answer")
			c.Delivered(2, faulty, "answer")
		}
	}
	deliverAt := func(members ...int) func(*Checker) {
		return func(c *Checker) {
			c.Accepted(c.Sealed(first, "a"))
			for _, member := range members {
				c.Delivered(member, first, "a")
			}
		}
	}
	then := func(before, after func(*Checker)) func(*Checker) {
		return func(c *Checker) { before(c); after(c) }
	}
	holds := func(u Usage) func(*Checker) { return func(c *Checker) { c.Holds(0, u) } }

	for _, test := range []struct {
		name string
		run  func(*Checker)
		want Promise
	}{
		{"overtaking what nobody could read", answerAfter(0), ""},
		{"one member's share counts once", answerAfter(0, 0), ""},
		{"overtaking what the coalition could read", answerAfter(0, 1), Order},
		{"overtaking what another member had shown", then(deliverAt(0), func(c *Checker) {
			c.Sealed(Place{1, 1}, "b")
			c.Delivered(2, Place{1, 1}, "b")
		}), Order},
		{"a text here and garbage there", func(c *Checker) {
			c.Sealed(faulty, "a")
			c.Delivered(0, faulty, "a")
			c.Delivered(1, faulty, "")
		}, Agreement},
		{"garbage from a faulty member", func(c *Checker) { c.Delivered(0, faulty, "") }, ""},
		{"garbage from a correct member", func(c *Checker) { c.Delivered(0, first, "") }, Integrity},
		{"a text never sealed", func(c *Checker) { c.Delivered(0, first, "a") }, Integrity},
		{"a text in another's slot", then(deliverAt(), func(c *Checker) { c.Delivered(0, faulty, "a") }), Integrity},
		{"twice", deliverAt(0, 0), Integrity},
		{"a gap", func(c *Checker) { c.Sealed(second, "a"); c.Delivered(0, second, "a") }, Integrity},
		{"all deliver", then(deliverAt(0, 1, 2), (*Checker).Quiet), ""},
		{"one does not deliver", then(deliverAt(0, 1), (*Checker).Quiet), Progress},
		{"none delivers", then(deliverAt(), (*Checker).Quiet), Progress},
		{"all remembered", then(deliverAt(0), func(c *Checker) { c.Restarted(0, 1, []uint64{1, 0, 0, 0}) }), ""},
		{"an accepted batch forgotten", then(deliverAt(), func(c *Checker) { c.Restarted(0, 0, make([]uint64, 4)) }), Durability},
		{"a shown batch forgotten", then(deliverAt(1), func(c *Checker) { c.Restarted(1, 0, make([]uint64, 4)) }), Durability},
		{"blaming the faulty", func(c *Checker) { c.Blamed(0, 3, first, "bad share") }, ""},
		{"blaming the correct", func(c *Checker) { c.Blamed(0, 1, first, "bad share") }, Blame},
		{"at every bound", holds(Usage{OpenSlots: 8, PendingAcks: 24, Cached: 3, Writing: 2, Stored: 18, Queued: 5}), ""},
		{"too many slots", holds(Usage{OpenSlots: 9}), Memory},
		{"too many ACKs", holds(Usage{OpenSlots: 1, PendingAcks: 4}), Memory},
		{"too much cached", holds(Usage{Cached: 2}), Memory},
		{"too many records", holds(Usage{Stored: 14}), Memory},
		{"within the window", func(c *Checker) { c.Promoted(1, second) }, ""},
		{"beyond the window", func(c *Checker) { c.Promoted(1, Place{0, 3}) }, Memory},
		{"an error", func(c *Checker) { c.Failed(errors.New("damaged")) }, Soundness},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newChecker()
			test.run(c)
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

func TestImportsNothingThatItJudges(t *testing.T) {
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
