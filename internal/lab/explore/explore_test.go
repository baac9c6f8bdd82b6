package explore

import (
	"flag"
	"testing"

	"github.com/bcrb-net/bcrb/protocol"
)

var size = flag.String("size", "quick", "which bounds to explore: quick, long or largest")

func slot(sender int, number uint64) Slot {
	return Slot{Slot: protocol.Slot{Sender: sender, Number: number}}
}

// chain makes each slot the cause of the next.
func chain(slots ...Slot) []Slot {
	for i := range slots[1:] {
		slots[i+1].Cause = slots[i].Slot
	}
	return slots
}

var (
	frontRun     = chain(slot(0, 1), slot(liar, 1))
	answer       = chain(slot(0, 1), slot(1, 1))
	answerToLiar = chain(slot(liar, 1), slot(0, 1))
	inARow       = []Slot{slot(0, 1), slot(0, 2)}
)

var named = []struct {
	size, name string
	Bounds
}{
	{"quick", "correct-sender", Bounds{Slots: []Slot{slot(0, 1)}, Window: 1, Rivals: true, SilentLies: 1}},
	{"quick", "lying-sender", Bounds{Slots: []Slot{slot(liar, 1)}, Window: 1, Rivals: true}},
	{"quick", "front-run", Bounds{Slots: frontRun, Window: 1}},
	{"quick", "answer-to-liar", Bounds{Slots: answerToLiar, Window: 1}},
	{"quick", "in-a-row", Bounds{Slots: inARow, Window: 1}},

	{"long", "correct-sender", Bounds{Slots: []Slot{slot(0, 1)}, Window: 1, Rivals: true, SilentLies: Unlimited}},
	{"long", "lying-sender", Bounds{Slots: []Slot{slot(liar, 1)}, Window: 1, Rivals: true, SilentLies: Unlimited}},
	{"long", "front-run", Bounds{Slots: frontRun, Window: 1, Rivals: true, SilentLies: 1}},
	{"long", "answer", Bounds{Slots: answer, Window: 1, Rivals: true, SilentLies: 1}},
	{"long", "answer-to-liar", Bounds{Slots: answerToLiar, Window: 1, Rivals: true}},
	{"long", "in-a-row", Bounds{Slots: inARow, Window: 2}},
	{"long", "concurrent", Bounds{Slots: []Slot{slot(0, 1), slot(1, 1)}, Window: 1}},

	{"largest", "front-run", Bounds{Slots: frontRun, Window: 1, Rivals: true, SilentLies: 2}},
	{"largest", "front-run-unlimited", Bounds{Slots: frontRun, Window: 1, SilentLies: Unlimited}},
	{"largest", "answer", Bounds{Slots: answer, Window: 1, Rivals: true, SilentLies: 3}},
	{"largest", "answer-to-liar", Bounds{Slots: answerToLiar, Window: 1, Rivals: true, SilentLies: 2}},
}

// TestBounds explores the bounds of the chosen size. Some mutants in scripts/mutants rely on it.
func TestBounds(t *testing.T) {
	ran := false
	for _, b := range named {
		if b.size != *size {
			continue
		}
		ran = true
		t.Run(b.name, func(t *testing.T) {
			r := Run(b.Bounds)
			t.Logf("%d contents of the logs, %.2g states of the group, %d of single members, %d steps of the machine",
				r.Logs, r.States, r.MemberStates, r.Steps)
			if r.Violation != nil {
				t.Fatal(r.Violation)
			}
			if r.Complete == 0 {
				t.Error("no run delivers every slot")
			}
		})
	}
	if !ran {
		t.Fatalf("no bounds have the size %q", *size)
	}
}
